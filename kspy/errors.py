"""The failures that users are told about in one message, without a traceback."""


class InputError(ValueError):
    """The input cannot be run. The message names the cause and the fix. Exit status 2."""


class ConvergenceError(RuntimeError):
    """An SCF or a relaxation did not converge. The message gives advice. Exit status 3."""


class InvariantError(ConvergenceError):
    """An SCF's result breaks a law that holds at any setting, so it is no result. Exit status 3."""


class SettingError(InputError):
    """An InputError that blames one key of the input. Its message is "key: reason"."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key, self.reason = key, reason

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}"
