import re
from pathlib import Path

import pytest

from gateway import datapath
from gateway.config import MAX_LINKS, Config, HostPort, from_file, from_flags
from gateway.errors import InputError

EXAMPLES = Path(__file__).parents[2] / "configs"

# Later releases must still read this file, with this meaning.
EVERY_SETTING = """\
role = "tx"
key_file = "/etc/raptor-gw/key"
control = "/run/raptor-gw/roof.sock"
metrics = "127.0.0.1:9464"
address = ["10.99.0.1/24", "fd00::1/64"]
device = "roof0"
mtu = 9000
tap = true
hold_down = "1s"
code = "r10"
block = 64
feedback = "bit"
overhead = "35%"
max_overhead = "20%"
max_delay = "250ms"
window = "8MB"
switching = "soft"
rekey = "10m"
log_level = "warning"
log_format = "json"

[links.fso]
interface = "eth1"

[links.rf]
interface = "eth2"
peer = "[2001:db8::2]:7000"
listen = ":7001"
rate = "96M"
mtu = 1400
role = "backup"
"""
SMALLEST = 'role = "rx"\n[links.fso]\ninterface = "eth1"\n'


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "roof.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return from_file(path)

    return load


def test_a_stored_config_keeps_its_meaning(load):
    config = load(EVERY_SETTING)
    assert (config.max_delay, config.hold_down, config.rekey) == (0.25, 1, 600)
    assert (config.window, config.block, config.mtu) == (8_000_000, 64, 9000)
    assert (config.overhead, config.max_overhead) == pytest.approx((0.35, 0.2))
    assert config.device_addresses == ("10.99.0.1/24", "fd00::1/64")
    assert dict(config.links["rf"]) == {
        "interface": "eth2",
        "peer": ("2001:db8::2", 7000),
        "listen": ("", 7001),
        "tcp": None,
        "rate": 96e6,
        "mtu": 1400,
        "role": "backup",
        "quota": None,
        "quota_day": 1,
    }


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_each_example_loads_also_with_its_spare_link(path, load):
    spare = re.sub(r"(?m)^# (\[links|\w+ = )", r"\1", path.read_text())
    assert from_file(path).links.keys() <= load(spare).links.keys()


@pytest.mark.parametrize(
    "saved",
    [
        EVERY_SETTING.replace("\n", "\r\n").encode("utf-8-sig"),
        EVERY_SETTING.encode("utf-16"),
        EVERY_SETTING.replace("96M", "96 mbit/S").replace("250ms", "250 MS").replace("8MB", "8 mb"),
        EVERY_SETTING.replace("key_file", "Key-File").replace('"backup"', '" Backup"'),
        EVERY_SETTING.replace('"96M"', "96_000_000"),
        EVERY_SETTING.replace("96M", "96 MBIT/S"),
        re.sub(r'"(.*?)"', r"“\1”", EVERY_SETTING),
        EVERY_SETTING.replace('"96M"', '"96e6 bit/s"').replace("9000", '"9000"').replace("1400", "1400.0"),
    ],
    ids=range(8),
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(load, saved):
    assert load(saved) == load(EVERY_SETTING)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (SMALLEST + 'rait = "96M"', "links.fso.rait: .* nearest is rate"),
        (SMALLEST.replace("interface", "iface"), "links.fso.iface: .* nearest is interface"),
        ('keyfile = "k"\n' + SMALLEST, "keyfile: .* nearest is key_file"),
        (SMALLEST + 'key_file = "k"', "links.fso.key_file: .* before the first link"),
        ('rate = "1G"\n' + SMALLEST, r"rate: .* under \[links.NAME\]"),
        (SMALLEST + "rate = 96", "links.fso.rate: '96' is not a rate: write it like 96M"),
        (SMALLEST + "mtu = 1000", "1280 to 9000"),
        (SMALLEST + "mtu = true", "write one value"),
        (SMALLEST + 'peer = "10.0.0.256:1"', "not a host and a port"),
        (SMALLEST + 'peer = "roof:65536"', "not a host and a port"),
        (SMALLEST + '[links.rf]\ninterface = "eth1"', "fso and rf are both on eth1"),
        ('address = ["10.0.0.1"]\n' + SMALLEST, "address: .* prefix length"),
        ('code = "ldpc"\n' + SMALLEST, "code: 'ldpc' is not a choice: use 'raptorq', 'r10' or 'short'"),
        ('role = "rx"\n[[links]]\ninterface = "eth1"', "write each link as a table"),
        ('role = "rx"', "no link is given"),
        (SMALLEST.partition("\n")[2], "role: it is missing"),
        ('Role = "tx"\n' + SMALLEST, "role is set twice"),
        ('"a\\nb\\u001b" = 1\n' + SMALLEST, r"a\?b\?: there is no such setting"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_mistake_in_a_file_is_named_with_its_place(load, content, words):
    with pytest.raises(InputError, match=f"roof.toml: .*{words}"):
        load(content)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"fso": "eth1,rate=fast"}, "link fso rate: 'fast' is not a rate"),
        ({"fso": "eth1,listen=roof:1"}, "link fso listen: 'roof' is a name"),
        ({"fso": "eth1,backup"}, "is not a link"),
        ({"fso": "eth1,quota=20"}, "quota: '20' is out of range: give 100kB to 1000TB"),
        ({"fso": "eth1,quota-day=5"}, "a quota_day and no quota"),
        ({"fso": "eth1,rate=1M,role=reserve", "feedback": "none"}, "nothing tells that a link is down"),
        ({"fso": "eth1,rate=1M,rate=2M"}, "an option twice"),
        ({"link": ["fso=eth2"]}, "fso is given twice"),
        ({"link": ["eth2"]}, "is not a link"),
        ({"link": [f"l{n}=eth{n + 2}" for n in range(8)]}, "9 links are given: the limit is 8"),
        ({"window": "1GB"}, "--window: '1GB' is out of range: give 256KiB to 512MiB"),
        ({"max_delay": "500"}, "--max-delay: '500' is not a time"),
        ({"block": "8193"}, "1 to 8192"),
        ({"block": "2", "code": "r10"}, "4 symbols or more"),
        ({"feedback": "none"}, "give link fso one, like rate=96M"),
        (
            {"udp_listen": ":1", "udp_forward": "a:1"},
            "udp-listen and udp-forward each say what this end carries",
        ),
        ({"udp_listen": ":1", "address": ["10.0.0.1/24"]}, "address does not go with a UDP service"),
        ({"bridge": "br0"}, "add tap, or leave out bridge"),
        ({"overwrite": True}, "add receive, or leave out overwrite"),
        ({"tap": True, "route": ["default"]}, "needs a next hop"),
        ({"receive": "in"}, "use send at tx"),
        *(
            ({"fso": f"eth1,rate=96{unit}"}, "write 96M, or 768M if")
            for unit in ("MB", " MB/s", "MB/S", "MBps")
        ),
        ({"address": ["10.0.0.1/33"]}, "write it like 10.99.0.1/24"),
        ({"address": ["224.0.0.1/24"]}, "not a host's address"),
        ({"fso": "wwan[0-9]"}, "the only wildcard is"),
        ({"fso": "r*"}, "the tunnel's own device"),
        ({"exit": "eth*"}, "only a link may have"),
        ({"fso": "eth1,rate=1M,tcp=443", "feedback": "none"}, "TCP needs a way back"),
        ({"device": ".."}, "not an interface name"),
        ({"device": "eth1"}, "the tunnel's own device"),
    ],
    ids=str,
)
def test_a_mistake_in_a_flag_is_named(flags, words):
    with pytest.raises(InputError, match=words):
        from_flags(Config, "tx", {"fso": "eth1"} | flags)


def test_a_flag_wins_over_the_environment_and_that_over_a_file(monkeypatch, load):
    monkeypatch.setenv("RAPTOR_GW_MTU", "1400")
    monkeypatch.setenv("RAPTOR_GW_LINK", "a=eth1,rate=1G b=eth2")
    assert from_flags(Config, "tx", {"mtu": "1300"}).mtu == 1300
    assert from_flags(Config, "tx", {}).links["a"].rate == 1e9
    monkeypatch.setenv("RAPTOR_GW_FSO", "eth3")
    links = from_flags(Config, "tx", {"link": ["fso=eth4"]}).links
    assert {name: link.interface for name, link in links.items()} == {"fso": "eth4"}
    assert load(EVERY_SETTING).mtu == 1400
    monkeypatch.setenv("RAPTOR_GW_MTU", "big")
    with pytest.raises(InputError, match="RAPTOR_GW_MTU: 'big'"):
        load(EVERY_SETTING)


def test_each_end_has_its_own_address_unless_told_to_have_none(load):
    assert from_flags(Config, "tx", {"fso": "eth1"}).device_addresses == ("10.99.0.1/24",)
    assert load(SMALLEST).device_addresses == ("10.99.0.2/24",)
    assert load("address = []\n" + SMALLEST).device_addresses == ()


def test_a_relative_path_starts_at_the_files_folder(load, tmp_path):
    assert load('key_file = "keys/roof"\n' + SMALLEST).key_file == tmp_path / "keys/roof"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("roof", ("roof", 6330)), ("fe80::1", ("fe80::1", 6330)), ("[fe80::1%eth1]:7", ("fe80::1%eth1", 7))],
)
def test_a_peer_needs_no_port(typed, meant):
    assert from_flags(Config, "tx", {"fso": f"eth1,peer={typed}"}).links["fso"].peer == HostPort(*meant)


def test_the_simulator_runs_with_the_daemon_s_defaults():
    config, settings = from_flags(Config, "tx", {"fso": "eth1"}), datapath.Settings()
    assert (config.window or 0, config.max_delay * 1e9) == (settings.window_bytes, settings.max_delay_ns)
    for name in "code", "feedback", "switching", "overhead", "max_overhead":
        assert getattr(config, name) == getattr(settings, name)


def test_the_limits_are_those_of_the_datapath():
    """The model repeats them, so that help and check need not load the C."""
    assert MAX_LINKS == datapath.MAX_LINKS
    for name, limit, step in (
        ("window", datapath.MIN_WINDOW_BYTES, -1),
        ("window", datapath.MAX_WINDOW_BYTES, 1),
        ("block", datapath.MAX_BLOCK_SYMBOLS, 1),
    ):
        from_flags(Config, "tx", {"fso": "eth1", name: limit})
        with pytest.raises(InputError):
            from_flags(Config, "tx", {"fso": "eth1", name: limit + step})
