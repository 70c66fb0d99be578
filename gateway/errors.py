"""Failures that the user is told of in one line: the cause, then the cure."""


class GatewayError(Exception):
    """A failure at run time."""

    exit_code = 1


class InputError(GatewayError):
    """A mistake in a flag, a config, a key or a file."""

    exit_code = 2
