"""Errors that are shown to the user as one line, never as a traceback."""


class HeadlandError(Exception):
    """Something failed at run time."""

    exit_status = 1


class InputError(HeadlandError):
    """Bad usage or a bad input file. The message names the place, the value and the cure."""

    exit_status = 2


class ConfigError(InputError):
    """A bad configuration."""
