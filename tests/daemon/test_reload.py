"""Changes to a running tunnel, none of which may lose a packet."""

import os

import pytest

from gateway.config import write_key
from gateway.daemon.admin import control
from gateway.errors import InputError
from tests.traffic import Stream

FSO, RF = '[links.fso]\ninterface = "fso"\n', '[links.rf]\ninterface = "rf"\n'


class Roof:
    def __init__(self, host, role, text):
        self.role, self.path, self.key = role, host.site.folder / f"{role}.toml", host.site.folder / role
        self.key.touch(0o600)
        self.key.write_text(host.site.key.read_text())
        self.write(text)
        self.end = host.gateway(f"run {self.path}", key=self.key)

    def write(self, text):
        self.path.write_text(f'role = "{self.role}"\n{text}')

    def reload(self, text):
        self.write(text)
        return self.end.reload()


@pytest.fixture
def roofs(site):
    site.emulate()
    roofs = Roof(site.a, "tx", FSO), Roof(site.b, "rx", FSO + RF)
    for roof in roofs:
        roof.end.wait_up()
    with Stream(site) as forth, Stream(site, backwards=True) as back:
        yield roofs
        forth.assert_nothing_lost()
        back.assert_nothing_lost()


def test_links_are_added_drained_and_removed_and_a_bad_file_changes_nothing(roofs):
    tx, rx = roofs
    with pytest.raises(InputError, match="only link that works"):
        control.drain("fso", 60, tx.end.control)
    assert tx.reload(FSO + RF + 'rate = "10M"').links["rf"].ceiling_mbit == 10
    for roof in roofs:
        roof.end.wait_up("fso", "rf")

    control.drain("fso", 1.5, tx.end.control)
    assert rx.end.wait_until(lambda now: now.links["fso"].role == "drained").links["fso"].drain_left_s <= 1.5
    rx.end.wait_until(lambda now: now.links["fso"].role == "active")

    for text, words in [(FSO + "rait = 1", "nearest is rate"), ("tap = true\n" + FSO, "tap needs a restart")]:
        status = tx.reload(text)
        assert words in status.reload_error
        assert list(status.links) == ["fso", "rf"]
    status = tx.reload('code = "r10"\nfeedback = "bit"\nwindow = "1MB"\n' + RF)
    assert (list(status.links), status.reload_error) == (["rf"], None)
    rx.end.wait_until(lambda now: not now.links["fso"].up)


def test_what_a_reload_would_refuse_fails_check_too_and_the_tunnel_stays(roofs, site):
    tx, rx = roofs
    drained = 'role = "drained"\n'
    for roof, text, words in [
        (tx, FSO + drained, "drains every link"),
        (rx, FSO + drained + RF, "drains every link that works"),
        (tx, "mtu = 1400\n" + FSO, "mtu needs a restart"),
        (tx, FSO.replace('"fso"', '"absent0"'), "no interface absent0"),
        (tx, 'max_delay = "1s"\n' + FSO, ""),
    ]:
        roof.write(text)
        done = site.a.attempt(
            f"raptor-gw check {roof.path}", env=os.environ | {"RAPTOR_GW_CONTROL": str(roof.end.control)}
        )
        status = roof.end.reload()
        assert (done.returncode, bool(status.reload_error), status.up) == (2 * bool(words), bool(words), True)
        assert words in done.stderr
        assert words in (status.reload_error or "")


def test_the_key_is_changed_one_roof_at_a_time(roofs, site):
    tx, rx = roofs
    old, new = site.key.read_text(), make_key(site.folder / "new")

    def change(roof, keys):
        before = [each.end.status().handshakes for each in roofs]
        roof.key.write_text(keys)
        assert roof.end.reload().reload_error is None
        for each, count in zip(roofs, before, strict=True):
            each.end.wait_until(lambda now, count=count: now.handshakes > count)

    change(tx, new + old)
    change(rx, new)


def test_the_command_exits_as_the_daemon_answers(roofs, site):
    tx, _ = roofs

    def reload(options=""):
        done = site.a.attempt(f"raptor-gw reload --control {tx.end.control} {options}")
        return done.returncode, done.stdout + done.stderr

    assert reload("--confirm 30s") == (0, "The gateway has reloaded, and has reached the far end.\n")
    with site.a.socket() as other:
        other.bind(("", 7000))
        tx.write(FSO + RF + 'listen = ":7000"')
        code, said = reload()
        assert (code, "UDP port 7000 on rf is in use" in said) == (1, True)
    tx.key.unlink()
    code, said = reload()
    assert (code, "there is no key" in said, list(tx.end.status().links)) == (2, True, ["fso"])


def make_key(path):
    write_key(path)
    return path.read_text()
