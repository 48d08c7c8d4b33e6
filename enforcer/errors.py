"""Failures that reach the user as a message, never as a traceback."""


class EnforcerError(Exception):
    """A cause in one line and, where one is known, the fix."""

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(cause, fix)
        self.cause = cause
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.cause}\n  {self.fix}" if self.fix else self.cause


class PolicyError(EnforcerError):
    """The policy, or a flag that adds to it, is not valid."""


class SetupError(EnforcerError):
    """This machine could not apply the policy, so the command did not run."""
