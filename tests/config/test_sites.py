"""A hub's config, and the commands that change it."""

import ipaddress
import json
import random
import shlex

import pytest

from gateway import cli
from gateway.config import from_file, read_keyring, read_keys, write_key
from gateway.config.token import read_token
from gateway.errors import InputError
from gateway.setup.sites import edit_hub
from tests.packaging.roof import far_command

HEAD = '# ours\nrole = "rx"\naddress = ["10.99.0.254/24", "fd99::fe/64"]  # both\n'
LINK = '[links.wan]\ninterface = "absent0"\n'


def site(name, *networks, key=None):
    return f'[sites.{name}]\nkey_file = "{key or name}.key"\nnetworks = {json.dumps(networks)}\n'


@pytest.fixture
def path(tmp_path):
    (tmp_path / "hub.toml").write_text(f"{HEAD}{LINK}[sites]\n")
    return tmp_path / "hub.toml"


@pytest.fixture
def command(path, capsys):
    def run(line):
        with pytest.raises(SystemExit) as ended:
            cli.run(["site", *shlex.split(line), "--config", str(path)])
        return ended.value.code or 0, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            LINK + site("a", "10.1.0.0/16") + site("b", "10.1.2.0/24"),
            "16 of site a overlaps 10.1.2.0/24 of site b",
        ),
        (LINK + site("a", "fd01::/16") + site("b", "fd01::1"), "site a overlaps fd01::1/128 of site b"),
        (LINK + site("a", "10.99.0.0/24"), "site a overlaps the hub's own address"),
        (LINK + site("a", "0.0.0.0/0"), "cannot own every address"),
        (LINK + site("a"), "site a has no networks"),
        (LINK + site('"a/b"', "10.1.0.1", key="a"), "is not a site name"),
        (LINK + site("a", "10.1.0.1") + "mtu = 1400", "a site has only key_file and networks"),
        ("tap = true\n" + LINK + site("a", "10.1.0.1"), "sites and tap each say"),
        ('feedback = "none"\n' + LINK + "[sites]", "a hub answers"),
        (LINK + 'quota = "1GB"\n[sites]', "set each quota at the site"),
        (LINK + 'peer = "192.0.2.1"\n[sites]', "calls nobody"),
    ],
)
def test_a_hub_that_cannot_work_is_refused_by_name(path, text, cause):
    path.write_text(HEAD + text)
    with pytest.raises(InputError, match=cause):
        from_file(path)


def test_a_shared_key_is_refused_by_name(path):
    write_key(path.with_name("a.key"))
    write_key(path.with_name("b.key"), read_keys(path.with_name("a.key"))[0])
    path.write_text(HEAD + LINK + site("a", "10.1.0.1") + site("b", "10.1.0.2"))
    with pytest.raises(InputError, match="sites a and b share a key"):
        read_keyring(from_file(path))


def test_add_gives_what_the_site_needs_and_remove_undoes_it(path, command):
    code, printed = command("add van.1 --network 192.168.1.0/24 --host hub.example.net")
    assert code == 0
    line = far_command(printed)
    assert "peer=hub.example.net:6330 --address 10.99.0.1/24 --address fd99::1/64 --join" in line
    assert read_keyring(from_file(path)).sites == {"van.1": (read_token(printed).key,)}
    assert command("list")[1] == "van.1  10.99.0.1/32 fd99::1/128 192.168.1.0/24\n"

    before = path.read_text(), sorted(path.parent.iterdir())
    again = command("add van.1 --network 192.168.1.0/24 --host hub.example.net")
    assert again == (0, printed.replace("Added van.1 to", "van.1 is already in"))
    for mistake, cause in (
        ("add van.1", "already, with other networks"),
        ("add van2 --network 127.0.0.0/24", "which this host is in"),
        ("add van2 --network 192.168.0.0/16", "overlaps 192.168.1.0/24 of site van.1"),
        ("add ../van2", "is not a site name"),
        ("add van2 --host 'a b'", "--host"),
        ("remove van2", "there is no site van2"),
    ):
        code, printed = command(mistake)
        assert (code, cause in printed, printed.count("\n")) == (2, True, 1), printed
    assert (path.read_text(), sorted(path.parent.iterdir())) == before

    assert command("remove van.1")[0] == 0
    assert (from_file(path).sites, list(path.parent.iterdir())) == ({}, [path])
    assert path.read_text().startswith(HEAD + LINK)


def test_an_ipv6_network_gives_the_hub_and_the_site_an_ipv6_address(path, command):
    path.write_text(f'role = "rx"\naddress = "10.99.0.254/24"\n{LINK}[sites]\n')
    assert "--address fd72:6777::1/64" in command("add van1 --network fd01::/64")[1]
    assert from_file(path).address == ("10.99.0.254/24", "fd72:6777::ffff/64")


def test_a_pair_gets_no_site(path, command):
    path.write_text(HEAD + LINK)
    assert "is one end of a pair" in command("add van1")[1]


@pytest.mark.parametrize(
    "text",
    [
        f'{HEAD}sites = {{ a = {{ key_file = "a.key", networks = ["10.99.0.1"] }} }}\n{LINK}',
        f'{HEAD}sites.a.key_file = "a.key"\nsites.a.networks = "10.99.0.1"\n{LINK}',
        HEAD + site("a", "10.99.0.1") + LINK + "[sites]\n",
        (HEAD + LINK + site("a", "10.99.0.1")).replace('"rx"', "\u201crx\u201d").replace("sites", "Sites"),
    ],
    ids=["inline", "dotted", "apart", "pasted"],
)
def test_any_spelling_of_the_file_can_be_changed(path, command, text):
    path.write_text(text)
    for line, left in ("add b", {"a", "b"}), ("remove a", {"b"}), ("remove b", set()), ("add c", {"c"}):
        assert command(line)[0] == 0
        assert from_file(path).sites.keys() == left


@pytest.mark.parametrize("seed", range(3))
def test_each_site_gets_the_lowest_free_address(path, seed):
    draw, subnet = random.Random(seed), ipaddress.ip_network("10.99.0.0/29")
    own = draw.choice(list(subnet.hosts()))
    path.write_text(f'role = "rx"\naddress = ["{own}/29"]\n{LINK}[sites]\n')
    given = {}
    for step in range(20):
        free = sorted(set(subnet.hosts()) - {own, *given.values()})
        with edit_hub(path) as hub:
            if given and draw.random() < 0.3:
                hub.remove(name := draw.choice(sorted(given)))
                del given[name]
            elif free:
                hub.add(f"s{step}", [])
                given[f"s{step}"] = hub.addresses_of(f"s{step}")[0].ip
                assert given[f"s{step}"] == free[0]
            else:
                with pytest.raises(InputError, match="no free address"):
                    hub.add("full", [])
