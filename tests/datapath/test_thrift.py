"""What light traffic is billed, and where the counters say that the bytes went."""

import pytest

from gateway.datapath import LinkRole
from tests.datapath.homes import CALL_BYTES, bill, call, home, modem, symbols
from tests.datapath.scenes import assert_all_arrives, total

MONTH_MS = 30 * 86_400_000


@pytest.mark.parametrize(("role", "most"), [(LinkRole.ACTIVE, 1.8), (LinkRole.OVERFLOW, 1.55)])
@pytest.mark.parametrize("phase_ms", [0, 7, 14])
def test_reports_ride_with_a_call_whatever_the_phase_of_its_two_directions(role, most, phase_ms):
    net = home(role)
    for end, after_ms in (net.a, 0), (net.b, phase_ms):
        end.offer(mbps=CALL_BYTES * 8 / 20e3, size=CALL_BYTES, after_ms=after_ms)
    assert sum(bill(net, 15_000).values()) < most * 2 * 750 * CALL_BYTES


@pytest.mark.parametrize(("role", "most_gb"), [(LinkRole.ACTIVE, 1.1), (LinkRole.OVERFLOW, 0.06)])
def test_one_exchange_every_five_seconds_does_not_end_a_doze(role, most_gb):
    net = home(role)
    net.b.ping(every_ms=5000)
    net.run(20_000)
    billed = bill(net, 300_000)
    assert billed["sat"] * MONTH_MS / 300_000 < 1.3e9
    assert billed["lte"] * MONTH_MS / 300_000 < most_gb * 1e9


def test_a_call_is_copied_only_while_its_link_is_known_to_fade():
    net = home(LinkRole.ACTIVE)
    flow = call(net, 200_000)
    net.run(3000)
    assert symbols(net.b, "lte") == 0
    net.links["sat"].black_out(for_ms=500)
    net.run(20_000)
    assert flow.replies.latency_ms() < 170
    net.start_measuring()
    net.links["sat"].black_out(for_ms=500)
    net.run(1000)
    assert flow.replies.latency_ms() < 70
    net.run(125_000)
    before = symbols(net.b, "lte")
    net.run(3000)
    assert symbols(net.b, "lte") == before
    assert_all_arrives(net, flow, flow.replies)


def test_a_call_on_a_lossy_link_is_copied():
    net = home(LinkRole.ACTIVE, sat=modem(60, 10, 20, loss=0.03))
    flow = call(net, 15_000)
    net.run(3000)
    net.start_measuring()
    net.run(12_000)
    assert flow.replies.latency_ms(99) < 70


def test_a_dozing_end_notices_a_fade_as_soon_as_one_that_is_awake():
    def waited_ms(after_ms):
        net = home(LinkRole.BACKUP)
        net.run(after_ms)
        assert net.a.statistics().dozing == bool(after_ms)
        net.links["sat"].change(loss=1)
        flow = net.a.offer(mbps=0.08, size=CALL_BYTES)
        net.run(1000)
        return flow.latency_ms()

    assert waited_ms(20_000) < 1.1 * waited_ms(0) < 1.1 * 175


@pytest.mark.parametrize("loss", [0, 0.05])
def test_both_ends_tell_traffic_from_repair_and_upkeep(loss):
    net = home(LinkRole.ACTIVE, sat=modem(60, 10, 20, loss=loss))
    flows = net.a.offer(mbps=2, size=1000, for_ms=3000), call(net, 3000).replies
    net.run(4000)
    sent, received = ([end.link(name) for name in net.links] for end in (net.a, net.b))
    traffic = sum(each.sent_bytes - each.repair_bytes - each.feedback_bytes for each in sent)
    headers = traffic - sum(flow.sent_bytes for flow in flows)
    assert 90 < headers / sum(each.source_symbols for each in sent) < 120
    for ours, theirs in zip(sent, received, strict=True):
        assert theirs.received_feedback_bytes == pytest.approx(ours.feedback_bytes, rel=0.02 + 2 * loss)
    arrived = sum(
        each.received_bytes - each.received_repair_bytes - each.received_feedback_bytes for each in received
    )
    assert arrived == pytest.approx(traffic, rel=0.01 + loss)
    assert not loss or sum(each.received_repair_bytes for each in received) > 0.03 * traffic


def test_tcp_on_sound_links_is_sent_once():
    net = home(LinkRole.ACTIVE)
    flows = [net.a.tcp(object_bytes=300_000, after_ms=1000 * second) for second in range(5)]
    net.run(6000)
    assert max(flow.took_ms for flow in flows) < 400
    assert total(net.a, "repair_bytes") + total(net.b, "repair_bytes") < 0.01 * 5 * 300_000
