"""Runs `raptor-gw` in this process."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout

from gateway import cli


def run(*arguments):
    """The exit code, the output and the errors."""
    out, errors, code = io.StringIO(), io.StringIO(), 0
    with redirect_stdout(out), redirect_stderr(errors):
        try:
            cli.run(list(map(str, arguments)))
        except SystemExit as end:
            code = end.code or 0
    return code, out.getvalue(), errors.getvalue()


def run_json(*arguments):
    code, out, errors = run(*arguments, "--json")
    assert code == 0, errors
    return json.loads(out, parse_constant=_refuse)


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")
