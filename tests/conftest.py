import os
import random
import shutil
import signal
import uuid

import pytest
import trio.testing

from tests.lab.namespaces import two_namespaces

# A shell's background job ignores SIGINT, and so would each command that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def state_directory(tmp_path_factory, monkeypatch):
    """Keeps the histories of a test's gateways out of this host's own. The first save makes the folder."""
    folder = tmp_path_factory.getbasetemp() / "state" / uuid.uuid4().hex
    monkeypatch.setenv("STATE_DIRECTORY", str(folder))
    return folder


@pytest.fixture
def site(tmp_path):
    """Two hosts with nothing between them yet: see tests/network.py."""
    from tests.network import Site

    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    with two_namespaces() as namespaces:
        site = Site(tmp_path, namespaces)
        try:
            yield site
        finally:
            site.close()


@pytest.fixture
def van(site):
    """Puts NAT and the internet between them: see tests/van.py."""
    from tests.van import Van

    if not shutil.which("nft"):
        pytest.skip("needs nft; .ci/run installs it")
    return Van(site)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    def on_virtual_time(test, **_):
        return trio.run(test, clock=trio.testing.MockClock(autojump_threshold=0))

    for item in items:
        if "world" in item.fixturenames:
            item.own_markers = [each for each in item.own_markers if each.name != "trio"]
            item.add_marker(pytest.mark.trio(run=on_virtual_time))


@pytest.fixture
async def world(tmp_path, nursery, monkeypatch):
    """Gateways on virtual time: see tests/virtual.py. `world.log` has what they log."""
    from structlog.testing import capture_logs

    from tests.virtual import World

    # So that a run replays: trio shuffles its tasks, and a gateway's random numbers set its messages' sizes.
    monkeypatch.setattr("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True)
    monkeypatch.setattr("trio._core._run._r", random.Random(1))
    monkeypatch.setattr("secrets.randbits", random.Random(1).getrandbits)
    world = World(tmp_path, nursery, monkeypatch)
    with capture_logs() as world.log:
        yield world
