"""The settings `bypass`, `exit` and `publish`."""

import pytest

from gateway.config import Config, from_file, from_flags
from gateway.errors import InputError


def flags(**given):
    return from_flags(Config, "rx", {"fso": "eth1"} | given)


def test_a_file_and_flags_say_the_same(tmp_path):
    (path := tmp_path / "roof.toml").write_text(
        """role = "rx"
        route = "10.0.0.0/8"
        exit = "eth0"
        publish = ["TCP:8443=192.168.1.20:443", "tcp:8443 = [fd01::20]"]
        links.fso.interface = "eth1"
        [[bypass]]
        protocol = "udp"
        ports = [5060, "10000-20000"]
        [[bypass]]
        network = "192.168.1.50"
        """
    )
    typed = flags(
        route=["10.0.0.0/8"],
        exit="eth0",
        publish=["tcp:8443=192.168.1.20:443", "tcp:8443=[fd01::20]:8443"],
        bypass=["protocol=udp,port=5060,10000-20000", "network=192.168.1.50"],
    )
    assert from_file(path).endpoint == typed.endpoint
    written = typed.model_dump(mode="json", include={"route", "exit", "publish", "bypass"})
    assert written["bypass"][1:] == ["protocol=17,port=10000-20000", "network=192.168.1.50/32"]
    assert flags(**written).endpoint == typed.endpoint


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"bypass": ["port=1"]}, "add route"),
        ({"route": ["default"], "bypass": ["192.168.1.0/24"]}, "say what it matches"),
        ({"route": ["default"], "bypass": [{}]}, "say what it matches"),
        ({"route": ["default"], "bypass": ["video,port=1"]}, "say what it matches"),
        ({"route": ["default"], "bypass": ["domain=example.net"]}, "'domain' is not part of a rule"),
        ({"route": ["default"], "bypass": ["protocol=icmp,port=1"]}, "a port goes with tcp or udp"),
        ({"route": ["default"], "exit": "eth0"}, "opposite ends"),
        ({"exit": "rgw0"}, "the tunnel's own device"),
        ({"exit": "eth0", "tap": True}, "exit does not go with a TAP"),
        ({"publish": ["tcp:1=10.0.0.1"]}, "publish goes with exit"),
        ({"exit": "eth0", "publish": ["8443=10.0.0.1:443"]}, "write it like tcp:8443"),
        ({"exit": "eth0", "publish": ["tcp:70000=10.0.0.1:1"]}, "write it like tcp:8443"),
        ({"exit": "eth0", "publish": ["tcp:1=10.0.0.300"]}, "10.0.0.300"),
        ({"exit": "eth0", "publish": ["tcp:1=127.0.0.1"]}, "no host behind the tunnel"),
        ({"exit": "eth0", "publish": ["tcp:1=10.0.0.1", "tcp:1=10.0.0.2"]}, "the same port"),
        ({"exit": "eth0", "publish": ["udp:6330=10.0.0.1"]}, "link fso listens on UDP port 6330"),
    ],
)
def test_a_mistake_is_named(given, cause):
    with pytest.raises(InputError, match=cause):
        flags(**given)
