import pytest

from tests.release.releases import CURRENT, first_release


@pytest.fixture(scope="session")
def first():
    return first_release()


@pytest.fixture(params=["first release as tx", "first release as rx"])
def pair(request, first):
    """The releases at tx and at rx."""
    return (first, CURRENT) if request.param.endswith("tx") else (CURRENT, first)
