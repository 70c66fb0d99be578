"""Real programs, from a host behind each gateway."""

import functools
import http.server
import random
import shutil
import threading
from pathlib import Path

import pytest

from tests.browser import _FLAGS
from tests.network import wait_for
from tests.ops.tools import needs
from tests.proxy.lans import CLIENT, SERVER

FILE = random.Random(1).randbytes(1_500_000)
PAGE = """<body><script>
Promise.all([...Array(8).keys()].map(n => fetch(`file?${n}`).then(got => got.arrayBuffer())))
    .then(all => document.body.textContent = `got ${all.reduce((sum, each) => sum + each.byteLength, 0)}`)
</script>"""


@pytest.fixture(params=["from tx", "from rx"])
def way(request, lans, tmp_path):
    """The client's host, the server's, and its address. Some connection of the test must be a stream."""
    (tmp_path / "file").write_bytes(FILE)
    (tmp_path / "index.html").write_text(PAGE)
    before = lans.opened()
    yield (
        (lans.client, lans.server, SERVER)
        if request.param == "from tx"
        else (lans.server, lans.client, CLIENT)
    )
    lans.tx.wait_until(lambda now: now.proxy.opened > before, "a stream")


@pytest.fixture
def url(way, tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with way[1].call(http.server.ThreadingHTTPServer, (way[2], 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield f"http://{way[2]}:{server.server_port}"
        server.shutdown()


@needs("curl")
def test_curl(way, url, tmp_path):
    way[0].run(f"curl -sS --noproxy * {url}/file -o {tmp_path}/one {url}/file -o {tmp_path}/two")
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes() == FILE


@needs("chromium")
def test_chromium(way, url, tmp_path):
    flags = f"{_FLAGS} --no-sandbox '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {way[2]}'"
    page = way[0].run(
        f"chromium {flags} --user-data-dir={tmp_path}/own --virtual-time-budget=60000 --dump-dom {url}"
    )
    assert f"got {8 * len(FILE)}" in page


@needs("sshd")
def test_ssh_and_scp(way, tmp_path):
    client, server, address = way
    client.run(f"ssh-keygen -q -t ed25519 -N '' -f {tmp_path}/key")
    Path("/run/sshd").mkdir(exist_ok=True)
    daemon = server.start(
        f"{shutil.which('sshd')} -De -f /dev/null -h {tmp_path}/key -o ListenAddress={address}"
        f" -o AuthorizedKeysFile={tmp_path}/key.pub -o StrictModes=no -o PidFile=none"
        " -o 'Subsystem=sftp internal-sftp'"
    )
    wait_for(lambda: "listening" in daemon.log(), "sshd")
    options = f"-F /dev/null -i {tmp_path}/key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null"
    own_address = SERVER if address == CLIENT else CLIENT
    assert client.run(f"ssh -n {options} {address} echo $SSH_CLIENT").split()[0] == own_address
    client.run(f"scp {options} {tmp_path}/file {address}:{tmp_path}/copy")
    assert (tmp_path / "copy").read_bytes() == FILE
