import shutil

import pytest

from tests.host.guard.world import World


@pytest.fixture
def world(van):
    if not shutil.which("dnsmasq"):
        pytest.skip("needs dnsmasq")
    return World(van)
