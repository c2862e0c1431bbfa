"""The errors that reach users as one message, without a traceback."""


class InputError(ValueError):
    """A scenario, file or option is wrong. The command exits with status 2."""


class RunError(RuntimeError):
    """A run could not go on: a cluster, a disk or a user's own code failed. Exit status 1."""
