import os
import random
import socket

import pytest
import trio

from gateway.daemon.admin import control
from gateway.daemon.admin.control_server import answer, control_socket, serve_control
from gateway.errors import GatewayError, InputError
from gateway.status.snapshot import Status

STATUS = Status(up=True, links={}, role="tx")


async def handle(request):
    if request.command == "drain":
        raise InputError(f"no link {request.link} for {request.seconds:g} s")
    return control.Reply(status=STATUS)


async def test_a_client_is_served_past_one_that_says_nothing(tmp_path, nursery):
    path = tmp_path / ("deep" * 30) / "control.sock"
    with control_socket(path) as listener, socket.socket(socket.AF_UNIX) as idle:
        nursery.start_soon(serve_control, listener, handle)
        with control.short_name(path) as name:
            idle.connect(name)
        assert path.stat().st_mode & 0o777 == 0o600
        assert await trio.to_thread.run_sync(control.get_status, path) == STATUS
        with pytest.raises(InputError, match="no link fso for 60 s"):
            await trio.to_thread.run_sync(control.drain, "fso", 60, path)
        nursery.cancel_scope.cancel()
    assert not path.exists()


def test_only_a_dead_socket_is_replaced(tmp_path):
    path = tmp_path / "control.sock"
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind(str(path))
    with control_socket(path):
        with pytest.raises(GatewayError, match="already runs"), control_socket(path):
            pass
        assert control.is_running(path)
    path.write_text("precious")
    with pytest.raises(InputError, match="is not a socket"), control_socket(path):
        pass
    assert path.read_text() == "precious"


def test_the_default_socket_is_found_and_several_are_listed(tmp_path, monkeypatch):
    monkeypatch.setattr(control, "_folders", lambda: [tmp_path])
    with pytest.raises(GatewayError, match="no running gateway"):
        control.find_socket()
    first, second = control.default_socket("tx-rgw0"), control.default_socket("tx-rgw1")
    with control_socket(first), control_socket(tmp_path / "rx-rgw0@1.sock"):  # of another namespace
        assert control.find_socket() == first
        with control_socket(second), pytest.raises(InputError, match=r"rgw0.* or .*rgw1"):
            control.find_socket()


@pytest.mark.skipif(os.geteuid() != 0, reason="giving a folder away needs root")
def test_a_folder_that_another_user_made_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(control, "_folders", lambda: [tmp_path])
    os.chown(tmp_path, 65534, 65534)
    with pytest.raises(InputError, match="no folder"):
        control.default_socket("tx")


async def test_any_request_gets_one_line_back():
    draw, good = random.Random(1), b'{"command": "drain", "link": "fso", "seconds": 1e3}'
    requests = [b"[" * 5000, b'{"command": "drain", "seconds": NaN}', b'{"command": "drain", "seconds": -1}']
    for _ in range(2000):
        place = draw.randrange(len(good))
        requests.append(good[:place] + draw.randbytes(draw.randrange(3)) + good[place + draw.randrange(3) :])
    for request in requests:
        (line,) = (await answer(request, handle)).splitlines()
        assert control.Reply.model_validate_json(line).error
