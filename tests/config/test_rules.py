import random
import re
from ipaddress import ip_network
from pathlib import Path

import pytest

from gateway import datapath
from gateway.config import Config, from_file, from_flags
from gateway.config.rules import CLASSES, MAX_RULES, Rule, parse_rules
from gateway.errors import InputError

MANUAL = Path(__file__).parents[2] / "docs" / "traffic.md"


@pytest.fixture
def load(tmp_path):
    def load(text):
        path = tmp_path / "roof.toml"
        path.write_text(f'role = "tx"\n{text}\n[links.fso]\ninterface = "eth1"\n')
        return from_file(path).classify

    return load


def flags(*rules, **more):
    return from_flags(Config, "tx", {"fso": "eth1", "classify": list(rules) or None} | more)


def test_the_manual_s_file_and_flags_and_the_variable_mean_the_same(load, monkeypatch):
    section = MANUAL.read_text().partition("### Rules")[2]
    words = re.findall(r"--classify (\S+=\S+)", section)
    expected = (
        Rule("video", 17, (5000, 5010)),
        Rule("background", network=ip_network("192.168.2.40/32")),
        Rule("background", network=ip_network("fd00:2::/64")),
    )
    assert load(re.search(r"```toml(.*?)```", section, re.DOTALL)[1]) == expected
    assert flags(*words).classify == load(f"classify = {words}") == expected
    monkeypatch.setenv("RAPTOR_GW_CLASSIFY", " ".join(words))
    assert flags().classify == load("") == expected


@pytest.mark.parametrize(
    "text",
    [
        '[[classify]]\nclass = "best_effort"\nprotocol = 6\nport = [80, "8000-8080"]',
        '[[Classify]]\nClass = " Best Effort"\nProtocol = "TCP"\nports = "80, 8000 \N{EN DASH} 8080"',
        'classify = [{class = "best-effort", protocols = ["tcp"], port = ["80", "8000:8080"]}]',
        'classify = "class=best-effort, port=80, 8000-8080, protocol=tcp"',
    ],
)
def test_a_rule_reads_the_same_however_it_is_typed(load, text):
    assert load(text) == (Rule("best_effort", 6, (80, 80)), Rule("best_effort", 6, (8000, 8080)))


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("vidoe,port=1", "'vidoe' is not a class: use voice, video, best_effort, background"),
        ("video,udp,5004", "write a rule as CLASS"),
        ("port=5004", "write a rule as CLASS"),
        ("video,dport=1", "'dport' is not part of a rule"),
        ("video,port=1,port=2", "port is given twice"),
        ("video,port=", "'' is not a port"),
        ("video,port=0", "not a port from 1 to 65535"),
        ("video,port=65536", "not a port from 1 to 65535"),
        ("video,port=9-1", "rising range"),
        ("video,protocol=rtp", "'rtp' is not a protocol"),
        ("video,protocol=256", "not a protocol"),
        ("video,protocol=icmp,port=1", "a port goes with tcp or udp"),
        ("video,network=camera", "not a network"),
        ("video,network=10.0.0.1/8", "write 10.0.0.0/8, or only 10.0.0.1"),
        ("video,protocol=tcp,udp,port=" + ",".join(map(str, range(1, 33))), "limit of 64 rules"),
    ],
)
def test_a_mistake_is_named_with_its_rule(rule, words):
    with pytest.raises(InputError, match=f"^--classify: rule 2: .*{re.escape(words)}"):
        flags("voice,port=5060", rule)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[classify]\nclass = "video"', "in two brackets"),
        ("[[classify]]\nport = 1", "rule 1: it has no class"),
        ('[[classify]]\nclass = "video"\nport = []', "empty list"),
        ('[[classify]]\nclass = "video"\nport = true', "write one value"),
        ('[[classify]]\nclass = "video"\nmtu = 1400', "Other settings go before the rules"),
        ('classify = ["video", "voice,port=1"]', "rule 2: the rule before it matches everything"),
        ('udp_listen = ":1"\nclassify = ["video,port=1"]', "give classify only a class"),
        ('send = "out"\nclassify = ["video"]', "leave out classify"),
    ],
)
def test_a_rule_that_could_never_match_is_refused(load, text, words):
    with pytest.raises(InputError, match=words):
        load(text)


def test_rules_come_back_from_their_own_text():
    """Which `setup` gives the far end, and `doctor` puts in its bundle."""
    rng = random.Random(1)
    choices = (
        CLASSES,
        (None, 6, 17),
        ((1, 1), (5, 65535)),
        (None, *map(ip_network, ("0.0.0.0/0", "fd00::/9"))),
    )
    rules = tuple(Rule(*map(rng.choice, choices)) for _ in range(MAX_RULES))
    assert parse_rules(flags(*map(str, rules)).model_dump(mode="json")["classify"]) == rules


def test_the_config_knows_the_datapath_s_classes_and_limit():
    assert (tuple(datapath.TrafficClass), datapath.MAX_RULES) == (CLASSES, MAX_RULES)
