"""Each library that can run a cipher, against pyca/cryptography."""

import ctypes
import json
import random
import subprocess

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

from gateway.datapath import MAX_DATAGRAM_BYTES, Cipher, cipher_library
from gateway.datapath.structs import constant
from tests.ciphers import cipher_arguments
from tests.network import COMMAND

PEERS = {Cipher.AES_256_GCM: AESGCM, Cipher.CHACHA20_POLY1305: ChaCha20Poly1305}


@pytest.fixture(scope="module", params=[True, False], ids=["as built", "OpenSSL alone"])
def library(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("ciphers") / "ciphers.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", *cipher_arguments(ipsec_mb=request.param), "-o", path], check=True
    )
    loaded = ctypes.CDLL(path)
    loaded.rg_aead_new.restype, loaded.rg_aead_apply.restype = ctypes.c_void_p, ctypes.c_bool
    loaded.rg_cipher_library.restype = ctypes.c_char_p
    name = loaded.rg_cipher_library(constant(Cipher.AES_256_GCM)).decode()
    assert name == cipher_library(Cipher.AES_256_GCM) if request.param else name.startswith("OpenSSL")
    return loaded


@pytest.mark.parametrize("cipher", Cipher)
def test_every_length_seals_alike_and_no_changed_bit_opens(library, cipher):
    rng = random.Random(1)
    key = rng.randbytes(32)
    sealer, opener = (
        ctypes.c_void_p(library.rg_aead_new(constant(cipher), key, way)) for way in (True, False)
    )

    def apply(aead, nonce, data):
        buffer = ctypes.create_string_buffer(bytes(data), len(data))
        return library.rg_aead_apply(aead, nonce, buffer, ctypes.c_size_t(len(data) - 16)) and buffer.raw

    for length in [*range(1, 1600), *rng.sample(range(1600, MAX_DATAGRAM_BYTES), 100)]:
        nonce, message = rng.randbytes(12), rng.randbytes(length)
        sealed = bytearray(PEERS[cipher](key).encrypt(nonce, message, None))
        assert apply(sealer, nonce, message + bytes(16)) == sealed
        assert apply(opener, nonce, sealed)[:length] == message
        sealed[rng.randrange(len(sealed))] ^= 1 << rng.randrange(8)
        assert not apply(opener, nonce, sealed)
    library.rg_aead_free(sealer)
    library.rg_aead_free(opener)


def test_bench_names_the_library_of_each_cipher():
    printed = subprocess.check_output([COMMAND, "bench", "--json", "--block", "16", "--time", "1ms"])
    ciphers = json.loads(printed)["ciphers"]
    assert [(each["cipher"], each["library"]) for each in ciphers] == [(c, cipher_library(c)) for c in Cipher]
    assert all(each["seal_mbit"] > 0 for each in ciphers)
