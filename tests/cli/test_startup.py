"""The installed command: its help, and what it says when it cannot start."""

import re
import signal
import socket
import subprocess

import pytest

from gateway.config import Config, write_key
from gateway.config.sources import option_names
from gateway.lab.demo.gateways import free_ports
from tests.network import COMMAND, Process, wait_for


def command(line, folder):
    """The line may redirect, as in a shell."""
    script = ["sh", "-c", f'exec "$0" {line}', COMMAND]
    return subprocess.run(script, cwd=folder, capture_output=True, text=True, timeout=60)


def assert_refused(done, code, words):
    assert (done.returncode, len(done.stderr.splitlines())) == (code, 1), done.stderr
    assert re.search(words, done.stderr)


def test_every_option_shows_its_default(tmp_path):
    text = " ".join(command("tx --help", tmp_path).stdout.replace("│", " ").split())
    assert text.count("[default: ") == len(option_names(Config)) + 3
    assert re.search(r"--max-delay TIME [^[]*\[default: 500ms\]", text)


def test_the_daemon_imports_nothing_heavy(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    imported = command("tx --fso lo --key-file none", tmp_path).stderr
    assert "gateway.daemon.gateway" in imported
    assert not re.search(r" (numpy|scipy|prometheus_client|rich\.\w+)\n", imported)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("tx --fso lo --key-file none", "no key at none: run `raptor-gw keygen none`"),
        ("tx --fso nothing1 --rf nothing2 --key-file key", "no interface nothing1 or nothing2: .*ip link"),
        ("tx --fso lo,rate=fast --key-file key", "'fast' is not a rate: write it like 96M"),
        ("tx --fso lo --max-delay 500 ms", "'ms' belongs to no option: quote"),
        ("tx '--\x1b[31m'", r"Unknown option: --\?\[31m"),
        ("receive '' --fso lo", "the path is empty"),
        ("send - --fso lo <&-", "cannot read standard input"),
    ],
    ids=["no key", "no interface", "bad rate", "unquoted", "escape", "empty path", "closed input"],
)
def test_a_mistake_is_one_line_and_exit_2(tmp_path, line, words):
    write_key(tmp_path / "key")
    assert_refused(command(line, tmp_path), 2, words)


def test_a_port_in_use_is_one_line_and_exit_1(tmp_path):
    assert command("keygen key", tmp_path).returncode == 0
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        here = f"127.0.0.1:{taken.getsockname()[1]}"
        done = command(f"rx --fso lo,listen={here} --udp-forward {here} --key-file key --control c", tmp_path)
    assert_refused(done, 1, r"port \d+ on lo is in use: .*listen=")
    assert not (tmp_path / "c").exists()


def test_no_permission_is_one_line_and_exit_1(site):
    line = f"setpriv --bounding-set -net_admin raptor-gw tx --fso lo --key-file {site.key}"
    assert_refused(site.a.attempt(line), 1, "no permission .* CAP_NET_ADMIN")


def test_check_reads_the_key_too(tmp_path):
    (tmp_path / "roof.toml").write_text('role = "tx"\nkey_file = "key"\nlinks.fso.interface = "eth9"')
    write_key(tmp_path / "key")
    assert command("check roof.toml", tmp_path).returncode == 0
    (tmp_path / "key").chmod(0o644)
    assert_refused(command("check roof.toml", tmp_path), 2, "chmod 600")


def test_an_address_of_another_host_is_a_mistake(site):
    done = site.a.attempt(f"raptor-gw tx --fso lo --key-file {site.key} --udp-listen 192.0.2.1:9464")
    assert_refused(done, 2, "--udp-listen cannot have 192.0.2.1:9464 .* an address of this host")


def test_a_rate_in_bytes_is_refused_and_a_float_is_a_rate(tmp_path):
    def check(rate):
        (tmp_path / "roof.toml").write_text(f'role = "tx"\n[links.fso]\ninterface = "eth9"\nrate = {rate}')
        return command("check roof.toml", tmp_path)

    assert_refused(check('"96MB"'), 2, "write 96M, or 768M")
    assert check("1e8").returncode == 0


def test_an_openssl_for_fips_is_named(tmp_path, monkeypatch):
    write_key(tmp_path / "key")
    (tmp_path / "fips.cnf").write_text(
        "openssl_conf = a\n[a]\nalg_section = b\n[b]\ndefault_properties = fips=yes\n"
    )
    monkeypatch.setenv("OPENSSL_CONF", str(tmp_path / "fips.cnf"))
    line = f"tx --fso lo --udp-listen 127.0.0.1:{free_ports(1)[0]} --key-file key --control c"
    assert_refused(command(line, tmp_path), 1, "as under FIPS")
    assert re.search("FAIL openssl .*OPENSSL_CONF=/dev/null", command("doctor", tmp_path).stdout)
    monkeypatch.setenv("OPENSSL_CONF", "/dev/null")
    assert "openssl" not in command("doctor", tmp_path).stdout


def test_a_kernel_that_binds_to_no_interface_is_named(site):
    old_kernel = """
    #include <errno.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    int setsockopt(int socket, int level, int name, const void *value, unsigned bytes) {
        if (level != 1 || name != 25) /* SO_BINDTODEVICE */
            return syscall(SYS_setsockopt, socket, level, name, value, bytes);
        errno = EPERM;
        return -1;
    }"""
    end = site.a.gateway("tx --fso lo", environment=site.preload(old_kernel))
    assert end.child.wait() == 1
    assert "CAP_NET_RAW: use Linux 5.7 or later" in end.log()


def test_output_that_cannot_be_written_is_one_line_and_exit_1(tmp_path):
    assert_refused(command("keygen key >/dev/full", tmp_path), 1, "No space left")


def test_a_name_that_the_locale_cannot_show_is_no_failure(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert command("keygen clé", tmp_path).stdout.startswith(r"Wrote cl\xe9.")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP], ids=lambda each: each.name)
def test_a_receiver_that_is_stopped_leaves_nothing_behind(tmp_path, number):
    write_key(tmp_path / "key")
    (folder := tmp_path / "in").mkdir()
    line = f"receive in --fso lo,listen=127.0.0.1:{free_ports(1)[0]} --key-file key --control in/control"
    receiver = Process(
        [COMMAND, *line.split()],
        tmp_path / "log",
        cwd=tmp_path,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # the tests may run under nohup
    )
    try:
        wait_for((folder / "control").exists)
        assert receiver.stop(number) > 0
    finally:
        receiver.kill()
    assert "Traceback" not in receiver.log()
    assert not any(folder.iterdir())
