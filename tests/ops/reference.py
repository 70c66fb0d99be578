"""Prints docs/reference.md from the commands, the config model and the metrics: `make reference`."""

import inspect
from collections import Counter
from typing import Literal, get_args, get_origin

from gateway import textfile
from gateway.cli import COMMANDS, build_app
from gateway.config import MAX_LINKS, Config, Link, Transport, keys
from gateway.config.endpoints import MAX_ROUTES
from gateway.config.rules import MAX_RULES
from gateway.config.sites import MAX_SITE_NETWORKS, MAX_SITES, Site
from gateway.config.sources import LINK_FLAGS, LINK_SYNTAX
from gateway.daemon.admin import control, http, metrics
from gateway.native import lib
from gateway.plan.weather.reader import LARGEST_FILE_BYTES
from gateway.problem import Problem
from gateway.status.history.store import MAX_EVENTS
from gateway.status.past import KEPT_S
from gateway.status.snapshot import Files, ProxyStatus, Quota
from gateway.status.speedtest import MAX_SECONDS
from tests.ops.tools import gateway_status, link_status

OPTION_HEADINGS = ["Option", "Default", "Meaning"]
PAGE = """\
# Reference

`make reference` writes this page from the code.

## Commands

A mistake in a flag, a config, a key or a file exits 2, and a failure at run time exits 1.
Quantities take units: `96M`, `96 Mbit/s`, `2km`, `20ms`, `32MB`, `30%`. Rates are in bits.
`raptor-gw --install-completion` sets up completion for bash, zsh or fish.

These options are shared by the commands that say so:

{shared}

{commands}

## Settings

Each setting is a key of a config file (`max_delay`), a variable (`RAPTOR_GW_MAX_DELAY`) and, but for `role`,
a flag (`--max-delay`). A flag wins over a variable, and a variable over the file.

{transport}

These are for a tunnel, and not for `send` and `receive`:

{tunnel}

### Links

A link is a `[links.NAME]` table, or `--link NAME=LINK`. `--fso LINK` and `--rf LINK` are short for links of
those names. `LINK` is `{link_syntax}`.

{link}

### Sites

A site of a [hub](internet.md#a-hub) is a `[sites.NAME]` table. Sites have no flag and no variable.

{site}

## Limits

A setting or a file past its limit is refused at once, with exit code 2.

{limits}

## Metrics

Every name starts with `raptor_gw_`. `direction` is `send` or `receive`, as seen from the scraped end.
At a hub, each site has its own of those from `info` to `link_fade_seconds`, with the label `site`.

{metrics}
"""


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(str(c).replace("|", r"\|") for c in line) + " |" for line in lines)


def commands():
    """(name, app) of each command that can be run."""
    app = build_app()
    for name, _, _ in (command for group in COMMANDS.values() for command in group):
        inner = [word for word in app[name] if not word.startswith("-")]
        yield from [(f"{name} {word}", app[name][word]) for word in inner] or [(name, app[name])]


def arguments(command):
    return [each for each in command.assemble_argument_collection(parse_docstring=True) if each.show]


def default_of(argument):
    shown, default = argument.parameter.show_default, argument.field_info.default
    if argument.required:
        return "required"
    if isinstance(shown, str):
        return shown
    return "off" if default is False else "" if default is None else f"`{default}`"


def takes_settings(command):
    return any(argument.field_info.name == "key_file" for argument in arguments(command))


def option_rows(name, command):
    own = arguments(command)
    if takes_settings(command):
        model = Transport if name in ("send", "receive") else Config
        own = [each for each in own if each.field_info.name not in (*model.model_fields, *LINK_FLAGS)]
    return [
        (f"`{each.name}`", default_of(each), " ".join((each.parameter.help or "").split())) for each in own
    ]


def shared_rows():
    """Of the options that several commands have word for word, the commonest of each name."""
    counts = Counter(row for command in commands() for row in option_rows(*command) if "--" in row[0])
    commonest = {row[0]: row for row, count in reversed(counts.most_common()) if count > 1}
    return sorted(commonest.values())


def describe(name, command, shared):
    rows = option_rows(name, command)
    summary = " ".join(inspect.getdoc(command.default_command).partition("\n\n")[0].split())
    takes = ["the [settings](#settings) as flags"] * takes_settings(command)
    if takes := takes + [row[0] for row in rows if row in shared]:
        summary += f" It takes {', '.join(takes)}."
    own = [row for row in rows if row not in shared]
    return "\n\n".join([f"### {name}", summary, *[table(OPTION_HEADINGS, own)] * bool(own)])


def values_of(field):
    """The choices or the bounds that the field's own validator holds."""
    if get_origin(field.annotation) is Literal:
        return ", ".join(f"`{choice}`" for choice in get_args(field.annotation))
    optional = (part for member in get_args(field.annotation) for part in getattr(member, "__metadata__", ()))
    for part in (*field.metadata, *optional):
        if inspect.isfunction(check := getattr(part, "func", None)):
            held = inspect.getclosurevars(check).nonlocals
            if "least" in held:
                return f"{held['least']} to {held['most']}"
    return (
        "`true`, `false`" if field.annotation is bool else (field.json_schema_extra or {}).get("metavar", "")
    )


def settings(model, leave_out=()):
    rows = [
        (
            f"`{name}`",
            values_of(field),
            "required" if field.is_required() else field.json_schema_extra["default_text"],
            field.description,
        )
        for name, field in model.model_fields.items()
        if name not in leave_out
    ]
    return table(["Setting", "Values", "Default", "Meaning"], rows)


def limits():
    rows = [
        ("Links", f"1 to {MAX_LINKS}"),
        ("MTU of a link", f"{values_of(Link.model_fields['mtu'])} bytes"),
        ("MTU of the device", f"{values_of(Config.model_fields['mtu'])} bytes"),
        ("Block", f"{lib.RG_MAX_BLOCK_SYMBOLS} symbols"),
        ("Window", values_of(Config.model_fields["window"])),
        ("Flows", f"any number, hashed into {lib.RG_FLOW_QUEUES} queues"),
        (
            "UDP clients",
            f"{lib.RG_MAX_UDP_CLIENTS} at once; a further one is dropped until another falls idle",
        ),
        ("Config file", f"{textfile.DEFAULT_LIMIT_BYTES / 1e6:g} MB"),
        ("Key file", f"{keys.MAX_KEYS} keys, {keys.MAX_FILE_BYTES / 1e3:g} kB"),
        ("Weather file", f"{LARGEST_FILE_BYTES / 1e6:g} MB"),
        ("Drain", f"{control.MAX_DRAIN_S // 86400} days"),
        ("Connections to `--metrics`", f"{http.MAX_CLIENTS} at once; a further one closes the oldest"),
        (
            "History",
            f"{KEPT_S // 86400} days, {MAX_EVENTS:,} outages, starts and stops, and as many other events",
        ),
        ("Speed test", f"{MAX_SECONDS} s each way"),
        ("Sites of a hub", f"{MAX_SITES}, with {MAX_SITE_NETWORKS} networks in all"),
        ("Routes", f"{MAX_ROUTES}"),
        ("Rules of `classify`", f"{MAX_RULES}, with each combination of a rule's lists counted as one"),
    ]
    return table(["What", "Limit"], rows)


def metric_rows():
    fault = Problem("dark", "it is dark")
    links = {"lte": link_status(quota=Quota(limit_bytes=1, used_bytes=0, renews_in_s=1), problem=fault)}
    of_hub = (each for each in metrics.Metrics(gateway_status(sites={})).collect() if "listener" in each.name)
    status = gateway_status(files=Files(), proxy=ProxyStatus(state="on"), links=links, problem=fault)
    for family in (*metrics.Metrics(status).collect(), *of_hub):
        name = family.name.removeprefix("raptor_gw_") + ("_total" if family.type == "counter" else "")
        labels = ", ".join(label for label in family.samples[0].labels if label != "le")
        if not name.startswith("process_"):
            yield f"`{name}`", family.type, labels, family.documentation
    yield "`process_…`", "", "", "Prometheus's usual figures of CPU time, memory and descriptors."


def page():
    shared = shared_rows()
    return PAGE.format(
        shared=table(OPTION_HEADINGS, shared),
        commands="\n\n".join(describe(*command, shared) for command in commands()),
        transport=settings(Transport, leave_out=["links"]),
        tunnel=settings(Config, leave_out=[*Transport.model_fields, "sites"]),
        site=settings(Site),
        link_syntax=LINK_SYNTAX,
        link=settings(Link),
        limits=limits(),
        metrics=table(["Name", "Type", "Labels", "Meaning"], metric_rows()),
    )


if __name__ == "__main__":
    print(page(), end="")
