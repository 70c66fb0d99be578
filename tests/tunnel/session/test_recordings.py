"""A one-way receiver that has restarted, and somebody who has recorded its link. On virtual time."""

import pytest
import trio

from gateway.tunnel.session.handshake import Kind


async def assert_only_this_arrives(tx, rx, seconds):
    sent = await tx.stream(seconds)
    await trio.sleep(1.5)
    assert rx.pump_of().delivered == sent


@pytest.fixture
async def recorded(world, monkeypatch):
    """A sender, a receiver that was killed, and a function that plays back all that it had been sent."""
    tape, carry = [], world.carry
    monkeypatch.setattr(world, "carry", lambda *sent: (tape.append(sent), carry(*sent)))
    tx, rx = await world.pair("fso", feedback="none", tx={"links": {"fso": {"rate": "10M"}}})
    await assert_only_this_arrives(tx, rx, seconds=5)
    await rx.stop(kill=True)
    recording = list(tape)

    async def play():
        for sent in recording:
            carry(*sent)
            await trio.sleep(0.001)
        await trio.sleep(1)

    return tx, rx, play


async def test_a_recording_is_refused(recorded):
    tx, rx, play = recorded
    await tx.stop()
    await rx.start()
    await play()
    assert (rx.pump_of().delivered, rx.status().up) == ([], False)

    await tx.start()
    await trio.sleep(1)
    await assert_only_this_arrives(tx, rx, seconds=1)


async def test_the_live_sender_is_taken_again_and_the_recording_is_not(recorded):
    tx, rx, play = recorded
    await rx.start()
    await trio.sleep(1.3)
    await play()
    await assert_only_this_arrives(tx, rx, seconds=1)
    assert rx.status().drops["replay"] > 250


async def test_fresh_announcements_do_not_let_the_recording_in(recorded, world, monkeypatch):
    _, rx, play = recorded
    carry = world.carry
    monkeypatch.setattr(
        world, "carry", lambda sender, data, to: data[0] == Kind.ANNOUNCEMENT and carry(sender, data, to)
    )
    await rx.start()
    await trio.sleep(1.3)
    await play()
    assert rx.pump_of().statistics().keyed
    assert rx.pump_of().delivered == []
