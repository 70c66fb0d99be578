"""Prints, as JSON, the names that users of the imported `gateway` rely on. It runs under either release."""

import contextlib
import inspect
import io
import json
import re
import runpy
import sys

from gateway import codes


def output_of(*words):
    """As from the command, without the time that a new process takes."""
    sys.argv = ["raptor-gw", *words]
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        runpy.run_module("gateway", run_name="__main__")
    return output.getvalue()


def flags(*command):
    """Each command, and each command with one of its flags, as the help lists them."""
    for first_column in re.findall(
        r"(?m)^│ (?:\*  | {3})?(\S+(?: \S+)*?)(?:  |$)", output_of(*command, "--help")
    ):
        if re.fullmatch(r"[a-z]+", first_column):
            yield " ".join([*command, first_column])
            yield from flags(*command, first_column)
        yield from (" ".join([*command, flag]) for flag in re.findall(r"--[a-z-]+", first_column))


def calls(name, thing):
    """Each way to name it, its members and their arguments."""
    yield name
    if inspect.isclass(thing):
        for member in dir(thing):
            if not member.startswith("_"):
                yield from calls(f"{name}.{member}", getattr(thing, member))
    if inspect.isclass(thing) or inspect.isroutine(thing):
        for place, argument in enumerate(inspect.signature(thing).parameters.values()):
            if argument.kind is not argument.POSITIONAL_ONLY:
                yield f"{name}({argument.name}=)"
            if argument.kind is not argument.KEYWORD_ONLY:
                yield f"{name}({argument.name} in place {place})"
            if argument.default is not argument.empty:
                yield f"{name}({argument.name} may be left out)"


if __name__ == "__main__":
    python = [call for name in codes.__all__ for call in calls(name, getattr(codes, name))]
    answers = [json.loads(output_of(*line.split(), "--json")) for line in sys.argv[1:]]
    print(json.dumps({"flags": list(flags()), "python": python, "json": answers}))
