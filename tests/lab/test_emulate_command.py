"""`raptor-gw emulate`, and the traces that it reads."""

import json
import signal
import socket
import subprocess
import sys

import pytest

from gateway.cli import build_app
from gateway.errors import InputError
from gateway.lab import skies
from gateway.lab.link_options import parse_link
from gateway.lab.papers import optics, terrestrial
from gateway.lab.papers.terminal import Terminal
from gateway.lab.traces import read_trace
from gateway.lab.wire import RADIO, Step
from gateway.plan.air import Air

ROUTE = "listen=127.0.0.1:1,to=127.0.0.1:2"


def test_a_weather_files_hour_falls_on_real_datagrams(tmp_path):
    weather = tmp_path / "weather.csv"
    weather.write_text("time,visibility_km\n2024-01-01 05:00,30\n2024-01-01 06:00,0.1\n")
    with socket.socket(type=socket.SOCK_DGRAM) as server, socket.socket(type=socket.SOCK_DGRAM) as client:
        server.bind(("127.0.0.1", 0))
        server.settimeout(20)
        port = server.getsockname()[1]  # free on the other loopback addresses too
        command = [sys.executable, "-m", "gateway", "emulate", "--json", "--weather", weather]
        command += ["--hour", "2024-01-01T06:00", "--fso", f"listen=127.0.0.2:{port},to=127.0.0.1:{port}"]
        command += ["--rf", f"listen=127.0.0.3:{port},to=127.0.0.1:{port},delay=50ms"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as running:
            try:
                assert "Ready.\n" in running.stderr
                client.sendto(b"through the fog", ("127.0.0.2", port))
                client.sendto(b"by radio", ("127.0.0.3", port))
                assert server.recv(100) == b"by radio"
            finally:
                running.send_signal(signal.SIGTERM)
            links = json.load(running.stdout)["links"]
    assert running.returncode == 0
    assert (links["fso"]["forward"]["erased"], links["fso"]["forward"]["spared"]) == (1, 0)
    assert links["rf"]["forward"]["arrived"] == 1


def test_modelled_fades_spare_what_the_planner_expects():
    laser = Terminal().fso
    steps = skies.between_roofs(Terminal(), 2000, Air.seen(20), seed=3)["fso"].weather
    spared = sum(step.ms * (1 - step.ber) ** 12_000 for step in steps) / skies.PERIOD_MS
    fading = terrestrial.fading(laser, 2000, float(terrestrial.cn2(laser, 20)))
    expected = optics.packet_survival(terrestrial.amplitude(laser, 2000, 20, 0), fading, "fixed", 12_000)
    assert spared == pytest.approx(expected, abs=0.02)


def test_a_link_is_read_with_its_units():
    link = parse_link("lte", "rate=50 Mbit/s, Delay=25ms,loss=0.5%,burst=20kB,to=[::1]:9", RADIO)
    assert link.back == RADIO.but(mbps=50, delay_ms=25, loss=0.005, buffer_bytes=20_000, policer=True)
    assert link.to == ("::1", 9)


def test_the_way_back_may_differ():
    link = parse_link(
        "lte", "rate_back=10M,rate=50M,burst=20kB,buffer-back=1MB,aggregate=30kB,cubic=2", RADIO
    )
    assert link.forward == RADIO.but(mbps=50, buffer_bytes=20_000, policer=True, aggregate_bytes=30_000)
    assert link.back == RADIO.but(mbps=10, buffer_bytes=1_000_000, aggregate_bytes=30_000)
    assert link.cubic_flows == (2, 0)


def test_stalls_come_at_the_end_of_each_period():
    link = parse_link("sat", "stall=100ms,stall_every=15s,stall_back=0ms", RADIO)
    assert link.forward.weather == (Step(14_900), Step(100, stalled=True))
    assert link.back == RADIO


def test_each_direction_replays_its_own_recording(tmp_path):
    (tmp_path / "lte.down").write_text("1\n1\n")
    (tmp_path / "lte.up").write_text("2\n")
    link = parse_link("lte", f"trace={tmp_path}/lte.down,trace_back={tmp_path}/lte.up", RADIO)
    assert (link.forward.mbps, link.back.mbps) == (24.608, 6.152)


@pytest.mark.parametrize(
    "text",
    [
        "duration_ms,loss,mbit\n20,0.25,100\n20,1,0\n",
        "Roof test\r\n\r\nTime (s);Loss (%);Mbit;note\r\n5,02;0;0;bird\r\n5,00;25;100;\r\n",
        "# recorded\ntime_ms loss mbit\n0 25% 100\n20 100% 0\n",
    ],
)
def test_a_trace_reads_alike_however_it_was_saved(tmp_path, text):
    (path := tmp_path / "trace.csv").write_text(text, encoding="utf-16")
    assert read_trace(path) == ([Step(20, loss=0.25, mbps=100), Step(20, loss=1)],) * 2


def test_a_trace_may_differ_on_the_way_back(tmp_path):
    (path := tmp_path / "trace.csv").write_text("duration_ms,ber,loss_back\n5,1e-6,1\n")
    assert read_trace(path) == ([Step(5, ber=1e-6)], [Step(5, ber=1e-6, loss=1)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n", "no header"),
        ("time_ms,loss\n", "no row"),
        ("time_ms,loss\n0,25\n", "line 2: loss is 25"),
        ("time_ms,loss\n0,0,5\n", "line 2 has 3 cells"),
        ("time_ms,loss\n0,nan\n", "line 2: loss is nan"),
        ("time_ms,loss\n0,0\n0,1\n", "line 2: the duration"),
        ("duration_ms;loss\n1,500;0\n", "two ways"),
        ("duration_ms;loss\n1.500;0,5\n", "two ways"),
    ],
)
def test_a_bad_trace_is_refused_by_line(tmp_path, text, message):
    (path := tmp_path / "trace.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_trace(path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "nothing to join"),
        ("--fso rate=1G", "needs two addresses"),
        ("--fso rate=fast", "not a rate"),
        ("--fso loss=200%", "give 0 to 1"),
        ("--fso speed=1G", "one of rate"),
        ("--fso to_back=[::1]:9", "one of rate"),
        ("--fso buffer_back=1MB,burst_back=1kB", "already set"),
        ("--fso stall=6s", "raise stall_every"),
        ("--fso stall_every=6s", "add stall"),
        ("--fso stall=1s --uav", "keep one"),
        ("--fso cubic=1000", "0 to 100"),
        ("--fso through=rf,rate=1G", "move it there"),
        ("--fso listen=nowhere", "not a host and a port"),
        (f"--fso {ROUTE} --uav --visibility 1km", "keep one"),
        (f"--fso {ROUTE} --hour 2024-01-01", "add --weather"),
        (f"--rf {ROUTE} --uav", "add --fso"),
        (f"--between a b --fso {ROUTE}", "leave it out"),
    ],
)
def test_a_mistake_names_its_cure(arguments, message):
    with pytest.raises(InputError, match=message):
        build_app()(["emulate", *arguments.split()], exit_on_error=False)
