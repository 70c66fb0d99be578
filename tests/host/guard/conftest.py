import shutil

import pytest

from tests.host.guard.road import Road


@pytest.fixture
def road(van):
    if not shutil.which("dnsmasq"):
        pytest.skip("needs dnsmasq")
    return Road(van)
