import pytest

from tests.release.releases import CURRENT, last_release


@pytest.fixture(scope="session")
def last():
    return last_release()


@pytest.fixture(params=["last release as tx", "last release as rx"])
def pair(request, last):
    """The releases at tx and at rx."""
    return (last, CURRENT) if request.param.endswith("tx") else (CURRENT, last)
