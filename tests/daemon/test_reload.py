"""Changes to a running tunnel, none of which may lose a packet."""

import os

import pytest

from gateway.config import write_key
from gateway.daemon.admin import control
from gateway.errors import InputError
from tests.network import INNER_B, wait_for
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


def test_the_key_is_changed_one_roof_at_a_time_with_an_overlap_or_without(roofs, site):
    tx, rx = roofs
    old, new, newest = site.key.read_text(), *(make_key(site.folder / name) for name in ("new", "newest"))

    def change(roof, keys, *, then_renews):
        before = [each.end.status().handshakes for each in roofs]
        roof.key.write_text(keys)
        assert roof.end.reload().reload_error is None
        for each, count in zip(roofs, before, strict=True):
            each.end.wait_until(lambda now, count=count: now.handshakes >= count + then_renews)

    change(tx, new + old, then_renews=True)
    change(rx, new, then_renews=True)
    change(tx, newest, then_renews=False)
    change(rx, newest, then_renews=True)


def test_a_drain_holds_when_the_other_link_fails_and_can_be_ended(site):
    links = site.emulate()
    tx, rx = site.tunnel()
    tx.wait_up("fso", "rf")
    control.drain("fso", 600, tx.control)
    links["rf"].change(loss=1)
    for end in tx, rx:
        end.wait_until(lambda now: not now.up and "drained link" in now.problem.message)
    control.drain("fso", 0, tx.control)
    for end in tx, rx:
        end.wait_up("fso")
    wait_for(lambda: site.a.pings(INNER_B))


def make_key(path):
    write_key(path)
    return path.read_text()
