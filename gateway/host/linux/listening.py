"""Says why a server cannot have the address that an option gave it."""

import errno
import socket

from gateway.config import HostPort
from gateway.errors import GatewayError, InputError

_CURES = {
    errno.EADDRINUSE: "stop the program that has it, or choose another port",
    errno.EACCES: "choose a port above 1023",
}


def explain_listen(option: str, address: HostPort, error: OSError) -> GatewayError:
    mistyped = error.errno == errno.EADDRNOTAVAIL or isinstance(error, socket.gaierror)
    cure = _CURES.get(error.errno or 0, "give an address of this host")
    kind = InputError if mistyped else GatewayError
    return kind(f"{option} cannot have {address} ({error.strerror}): {cure}.")
