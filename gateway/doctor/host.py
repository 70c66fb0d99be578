"""Checks of the host as a whole. Where it can, each tries the thing itself."""

import contextlib
import hashlib
import os
import pwd
import re
import shlex
import socket
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from gateway.config import read_keys
from gateway.datapath import Cipher, cipher_library
from gateway.doctor.finding import Finding
from gateway.errors import GatewayError, InputError
from gateway.native import kernel
from gateway.tunnel.session.handshake import preferred_cipher, require_cryptography

SERVICE_USER = "raptor-gw"
OLDEST_KERNEL = 5, 7
WANTED_BUFFER_BYTES = 4 * 2**20  # some 30 ms at 1 Gbit/s

_CAP_NET_ADMIN = 12
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_UDP_SEGMENT, _UDP_GRO = 103, 104


def check_capabilities() -> Finding:
    effective = re.search(rb"(?m)^CapEff:\s*(\w+)", Path("/proc/self/status").read_bytes())
    if effective and int(effective[1], 16) >> _CAP_NET_ADMIN & 1:
        return Finding("ok", "capabilities", "CAP_NET_ADMIN is held")
    cure = "use sudo or the systemd unit, or carry one UDP service with --udp-listen"
    return Finding("fail", "capabilities", f"the tunnel device needs CAP_NET_ADMIN: {cure}.")


def check_tun(path: Path = Path("/dev/net/tun")) -> Finding:
    try:
        os.close(os.open(path, os.O_RDWR))
    except PermissionError:
        return Finding("fail", "tun", f"{path} may not be opened: use sudo, or run `chmod 666 {path}`.")
    except OSError as error:
        cure = f"run `modprobe tun`, or start the container with `--device {path}`"
        return Finding("fail", "tun", f"{path}: {error.strerror}: {cure}.")
    return Finding("ok", "tun", f"{path} opens")


def check_key(path: Path) -> Finding:
    try:
        prints = " and ".join(map(_fingerprint, read_keys(path)))
    except InputError as error:
        return Finding("fail", "key", str(error))
    with contextlib.suppress(KeyError):
        if path.is_relative_to("/etc") and path.stat().st_uid != pwd.getpwnam(SERVICE_USER).pw_uid:
            cure = f"run `chown {SERVICE_USER} {shlex.quote(str(path))}`"
            return Finding("warn", "key", f"the systemd unit could not read it ({prints}): {cure}.")
    return Finding("ok", "key", f"{path} has fingerprint {prints}; the far end must show the same")


def check_buffers() -> Finding:
    granted = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for forced, plain in ((_SO_RCVBUFFORCE, socket.SO_RCVBUF), (_SO_SNDBUFFORCE, socket.SO_SNDBUF)):
            try:
                probe.setsockopt(socket.SOL_SOCKET, forced, WANTED_BUFFER_BYTES)
            except OSError:
                probe.setsockopt(socket.SOL_SOCKET, plain, WANTED_BUFFER_BYTES)
            granted.append(probe.getsockopt(socket.SOL_SOCKET, plain) // 2)  # the kernel reports double
    if min(granted) >= WANTED_BUFFER_BYTES:
        return Finding("ok", "buffers", f"sockets get {WANTED_BUFFER_BYTES // 1024} KiB each way")
    cure = f"run `sysctl -w net.core.rmem_max={WANTED_BUFFER_BYTES} net.core.wmem_max={WANTED_BUFFER_BYTES}`"
    return Finding(
        "warn", "buffers", f"sockets get only {min(granted) // 1024} KiB, which bursts fill: {cure}."
    )


def check_udp_offloads() -> Finding:
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, 1400)
            probe.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
    except OSError:
        return Finding(
            "warn", "offloads", "no UDP GSO or GRO, so more CPU is needed: use Linux 5.0 or later."
        )
    return Finding("ok", "offloads", "the kernel has UDP GSO and GRO")


def check_real_time(granted: bool | None) -> Finding:
    """`granted` is the running gateway's word."""

    def attempt() -> bool:
        with contextlib.suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
            return True
        return False

    if granted is None:
        with ThreadPoolExecutor(1) as thread:  # the policy ends with it
            granted = thread.submit(attempt).result()
    if granted:
        return Finding("ok", "priority", "the packet thread may run before other work")
    cure = "run the gateway with CAP_SYS_NICE, or with LimitRTPRIO=1 as the systemd unit does"
    return Finding("warn", "priority", f"SCHED_FIFO is refused, so other work adds to the delay: {cure}.")


def check_cryptography() -> Iterator[Finding]:
    try:
        require_cryptography()
    except GatewayError as error:
        yield Finding("fail", "openssl", str(error))


def check_kernel(release: str) -> Iterator[Finding]:
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < OLDEST_KERNEL:
        cure = "use Linux 5.7 or later, or give the gateway CAP_NET_RAW"
        yield Finding(
            "warn", "kernel", f"on Linux {release}, binding to an interface needs more rights: {cure}."
        )


def check_processor(cpuinfo: Path = Path("/proc/cpuinfo")) -> Iterator[Finding]:
    cure = "in a virtual machine, pass the host's CPU through"
    if preferred_cipher(cpuinfo) is Cipher.AES_256_GCM:
        yield check_aes_library(cipher_library(Cipher.AES_256_GCM), cpuinfo.read_text().split())
    else:
        library = cipher_library(Cipher.CHACHA20_POLY1305)
        yield Finding(
            "warn",
            "cpu",
            f"no AES instructions, so both ends use the slower ChaCha20, from {library}: {cure}.",
        )
    if kernel() != "plain":
        yield Finding("ok", "cpu", f"runs the codes' {kernel()} kernel")
    else:
        yield Finding("warn", "cpu", f"neither AVX2 nor NEON, so repair is slow: {cure}.")


def check_aes_library(library: str, features: Collection[str]) -> Finding:
    if library.startswith("OpenSSL 3.0.") and "vaes" in features and "avx512f" in features:
        cure = "above a gigabit, install libipsec-mb-dev and build raptor-gw again"
        return Finding("warn", "cpu", f"has VAES, which {library} leaves unused: {cure}.")
    return Finding("ok", "cpu", f"has AES instructions, and {library} runs the cipher")


def _fingerprint(key: bytes) -> str:
    return hashlib.blake2s(key, digest_size=4, person=b"rgwprint").hexdigest()
