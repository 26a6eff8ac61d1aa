"""The failures that users are told about in one message, without a traceback."""


class InputError(ValueError):
    """The input cannot be run. The message names the cause and the fix. Exit status 2."""


class ConvergenceError(RuntimeError):
    """An SCF or a relaxation did not converge. The message gives advice. Exit status 3."""
