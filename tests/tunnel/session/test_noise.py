import json

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from noise.connection import NoiseConnection

from gateway.tunnel.session.noise import PROTOCOL_NAME, Initiator, NoiseError, Responder
from tests.outside import FOLDER, needs_outside

VECTORS = FOLDER / "vectors/noise-nnpsk0.json"  # from haskell-cryptography/cacophony
PROLOGUE, PSK = b"prologue", bytes(range(32))


def first_message(key, text):
    return ChaCha20Poly1305(key).encrypt(bytes(12), text, None)


def other_implementation(role):
    peer = NoiseConnection.from_name(PROTOCOL_NAME)
    role(peer)
    peer.set_psks(PSK)
    peer.set_prologue(PROLOGUE)
    peer.start_handshake()
    return peer


def test_noiseprotocol_answers_our_hello():
    ours, peer = Initiator(PROLOGUE, PSK, b"hello"), other_implementation(NoiseConnection.set_as_responder)
    assert peer.read_message(ours.hello) == b"hello"
    payload, keys = ours.finish(bytes(peer.write_message(b"reply")))
    assert payload == b"reply"
    assert peer.encrypt(b"back") == first_message(keys.to_initiator, b"back")
    assert peer.decrypt(first_message(keys.to_responder, b"forth")) == b"forth"


def test_we_answer_the_hello_of_noiseprotocol():
    peer = other_implementation(NoiseConnection.set_as_initiator)
    ours = Responder(PROLOGUE, PSK, bytes(peer.write_message(b"hello")))
    reply, keys = ours.reply(b"reply")
    assert (ours.payload, peer.read_message(reply)) == (b"hello", b"reply")
    assert peer.encrypt(b"forth") == first_message(keys.to_responder, b"forth")


@needs_outside(VECTORS)
def test_the_published_vector():
    (vector,) = (
        v for v in json.loads(VECTORS.read_text())["vectors"] if v["protocol_name"] == PROTOCOL_NAME.decode()
    )
    prologue, psk = bytes.fromhex(vector["init_prologue"]), bytes.fromhex(vector["init_psks"][0])
    first, second = (bytes.fromhex(vector[f"{end}_ephemeral"]) for end in ("init", "resp"))
    payloads, messages = (
        [bytes.fromhex(each[part]) for each in vector["messages"]] for part in ("payload", "ciphertext")
    )
    initiator = Initiator(prologue, psk, payloads[0], first)
    reply, keys = Responder(prologue, psk, initiator.hello).reply(payloads[1], second)
    assert initiator.finish(reply) == (payloads[1], keys)
    forth, back = first_message(keys.to_responder, payloads[2]), first_message(keys.to_initiator, payloads[3])
    assert [initiator.hello, reply, forth, back] == messages[:4]


def damaged(message):
    for place in range(len(message)):
        yield message[:place]
        yield message[:place] + bytes([message[place] ^ 0x80]) + message[place + 1 :]
    yield bytes(32) + message[32:]  # a point of low order


def test_a_damaged_message_is_refused_and_does_not_spoil_the_real_one():
    initiator = Initiator(PROLOGUE, PSK, b"hello")
    reply, keys = Responder(PROLOGUE, PSK, initiator.hello).reply(b"reply")
    for hello in [*damaged(initiator.hello), Initiator(PROLOGUE, bytes(32), b"hello").hello]:
        with pytest.raises(NoiseError):
            Responder(PROLOGUE, PSK, hello)
    for forged in damaged(reply):
        with pytest.raises(NoiseError):
            initiator.finish(forged)
    assert initiator.finish(reply) == (b"reply", keys)
