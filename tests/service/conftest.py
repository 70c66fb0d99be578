import shutil

import pytest

from tests.service.van import Van


@pytest.fixture
def van(site):
    if not shutil.which("nft"):
        pytest.skip("needs nft; .ci/run installs it")
    return Van(site)
