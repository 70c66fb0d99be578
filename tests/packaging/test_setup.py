"""`raptor-gw setup`, as far as it goes without systemd."""

import io
import random
import shlex
import sys
import textwrap

import pytest

from gateway import cli
from gateway.config import from_file, read_keys, write_key
from gateway.config.token import Token, read_token
from gateway.errors import InputError
from tests.packaging.roof import far_command, token


@pytest.fixture
def setup(tmp_path, capsys, monkeypatch):
    """Runs it for the host of this name. Returns the exit code and all that it printed."""

    def run(host, line, typed=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(typed.encode())))
        words = shlex.split(line.removeprefix("sudo raptor-gw setup "))
        with pytest.raises(SystemExit) as ended:
            cli.run(["setup", *words, "--config-dir", str(tmp_path / host), "--no-start"])
        return ended.value.code, "".join(capsys.readouterr())

    return run


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_printed_line_sets_up_a_matching_end(setup, tmp_path):
    code, printed = setup(
        "a",
        "tx --fso 'e\"1' --link lte=wwan0,peer=hub.example:7000,role=backup --tap --mtu 1400 --metrics :9464 "
        "--address 10.7.0.2/30 --address fd00::1/64",
    )
    assert code == 0
    assert "FAIL link fso" in printed  # doctor ran
    code, answer = setup("b", far_command(printed), typed=f"{token(printed)}\r\n")
    assert "rgw1" not in far_command(printed)
    assert (code, "--join" in answer) == (0, False)

    a, b = (from_file(tmp_path / host / "roof.toml") for host in "ab")
    assert read_keys(a.key_file) == read_keys(b.key_file)
    assert (a.key_file, b.key_file) == (tmp_path / "a" / "key", tmp_path / "b" / "key")
    assert (b.role, b.tap, b.mtu, b.metrics) == ("rx", True, 1400, a.metrics)
    assert b.address == ("10.7.0.1/30", "fd00::2/64")
    assert b.links["fso"].interface == 'e"1'
    assert (b.links["lte"].listen.port, b.links["lte"].peer, b.links["lte"].role) == (7000, None, "backup")


def test_an_exit_s_far_end_sends_it_everything_in_both_families(setup, tmp_path):
    printed = setup("a", "rx --fso lo --exit lo")[1]
    assert setup("b", far_command(printed).replace("--join -", f"--join {token(printed)}"))[0] == 0
    far = from_file(tmp_path / "b" / "roof.toml")
    assert (far.route, far.address) == (("default",), ("10.99.0.1/24", "fd72:6777::1/64"))
    assert read_keys(tmp_path / "a" / "key") == read_keys(far.key_file)


@pytest.mark.parametrize(
    "line",
    [
        "tx --fso lo,rate=96M --route default --bypass protocol=udp,port=5060 --mtu 1400",
        f"rx --fso lo --join {Token(bytes(32), 'rx').text()}",
        "hub --link wan=lo --exit lo --publish tcp:8443=192.168.1.20:443",
        "hub --link wan=lo",
    ],
)
def test_a_second_run_changes_nothing(setup, tmp_path, capsys, line):
    printed = setup("a", line)[1]
    if line.startswith("hub"):
        with pytest.raises(SystemExit, match="0"):
            cli.run(["site", "add", "van", "--network", "fd01::/64", "--config", f"{tmp_path}/a/roof.toml"])
        capsys.readouterr()
    before = contents(tmp_path)
    code, again = setup("a", line)
    assert (code, again.splitlines()[-1]) == (0, printed.splitlines()[-1])
    assert contents(tmp_path) == before


def test_a_key_that_is_there_is_used(setup, tmp_path):
    write_key(tmp_path / "a" / "key")
    (key,) = read_keys(tmp_path / "a" / "key")
    assert read_token(setup("a", "tx --fso lo")[1]) == (key, "rx")


@pytest.mark.parametrize(
    ("host", "line", "cause"),
    [
        ("a", "tx --fso lo --mtu 1400", "differs in mtu, and is never overwritten"),
        ("a", "tx --fso lo --join {stranger_tx}", "holds another key"),
        ("a", "rx --fso lo --name other --join {stranger}", "holds another key"),
        ("b", "tx --fso lo --join {token}", "is tx too"),
        ("b", "rx --fso lo --join {cut}", "no whole token"),
        ("b", "rx --fso lo --join -", "no whole token"),
        ("b", "rx --join {token}", "no link"),
        ("b", "rx --fso lo,rate=fast", "not a rate"),
        ("b", "rx --fso lo --name ../up", "--name"),
        ("a/key", "rx --fso lo", "cannot write"),
    ],
)
def test_a_refusal_changes_nothing(setup, tmp_path, host, line, cause):
    given = token(setup("a", "tx --fso lo")[1])
    before = contents(tmp_path)
    rx, tx = (Token(bytes(32), role).text() for role in ("rx", "tx"))
    code, printed = setup(host, line.format(token=given, cut=given[:-1], stranger=rx, stranger_tx=tx))
    assert (code, printed.count("\n")) == (2, 1)
    assert cause in printed
    assert given[4:20] not in printed
    assert contents(tmp_path) == before


def test_a_token_survives_a_mail_and_no_slip_goes_unseen():
    draw = random.Random(1)
    for _ in range(200):
        token = Token(draw.randbytes(32), draw.choice(["tx", "rx"]))
        text = token.text()
        quoted = textwrap.indent(textwrap.fill(f"raptor-gw setup --join “{text.upper()}” thanks", 30), "> ")
        assert read_token(quoted) == token
        place = draw.randrange(len(text))
        with pytest.raises(InputError):
            read_token(text[:place] + ("b" if text[place] == "a" else "a") + text[place + 1 :])


def test_a_token_of_the_first_format_reads():
    assert read_token("rgw1aaaqeayeaudaocajbifqydiob4ibceqtcqkrmfyydenbwha5dypxf6ou") == (
        bytes(range(32)),
        "rx",
    )
