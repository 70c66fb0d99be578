import os

import pytest

from tests.lab.namespaces import two_namespaces
from tests.network import Site
from tests.proxy.lans import FAR, Lans


@pytest.fixture(scope="module")
def lans(tmp_path_factory):
    """For the tests of a module that leave the gateways as they found them."""
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    with two_namespaces() as namespaces:
        site = Site(tmp_path_factory.mktemp("lans"), namespaces)
        try:
            yield Lans(site, FAR)
        finally:
            site.close()
