"""The option, and what status says of it."""

import pytest

from gateway.cli.proxy_view import proxy_lines
from gateway.config import Config, from_flags
from gateway.errors import InputError
from gateway.lab.wire import RADIO
from tests.network import INNER_B
from tests.proxy.lans import assert_carries, connect, listen


@pytest.mark.parametrize(
    "other", [{"tap": True}, {"switching": "hard"}, {"udp_listen": ":7000"}, {"feedback": "none"}], ids=str
)
def test_what_cannot_carry_streams_is_refused(other):
    with pytest.raises(InputError, match="proxy"):
        from_flags(Config, "tx", {"rf": "eth1,rate=9M", "proxy": True} | other)


def test_it_is_suggested_on_a_far_link_and_off_until_asked_for(site):
    site.emulate({"rf": RADIO.but(mbps=40, delay_ms=30)})
    tx, _ = site.tunnel("--rf rf")
    assert_carries(*connect(site.a, listen(site.b, INNER_B)))
    status = tx.wait_until(lambda now: now.suggests_proxy, "the suggestion")
    assert status.proxy is None
    assert "--proxy" in "".join(proxy_lines(status))


def test_the_end_that_follows_counts_the_streams_too(lans):
    lans.connect()
    status = lans.rx.wait_until(lambda now: now.proxy.opened)
    assert list(proxy_lines(status)) == ["proxy: on; streams 1 now and 1 so far, as packets 0"]
