"""Failures that are shown as a message, with no traceback."""


class GridmarginError(Exception):
    """A failure whose message tells the user all that is needed. A command exits with status 1."""


class InputError(GridmarginError):
    """The user's input is wrong. The message names the file, the place and the cause.

    A command exits with status 2.
    """


class MissingInputError(InputError):
    """A file is absent, or does not cover the operating day. It may still arrive, so a flow
    waits."""


class TrainingError(GridmarginError):
    """Training did not give a usable model. The message says why."""
