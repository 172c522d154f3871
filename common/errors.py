"""Failures that are shown as a message, with no traceback."""


class GridmarginError(Exception):
    """A failure whose message says all that the user needs. The command exits with 1."""


class InputError(GridmarginError):
    """The user's input is at fault. The message names the file, place and cause; exit 2."""


class MissingInputError(InputError):
    """A file, or the operating day in it, is not there. It may yet arrive, so a flow can wait."""


class TrainingError(GridmarginError):
    """No sound model could be trained. The message says why."""
