"""The errors this package raises. Each message is one line that names the cause."""


class SlamError(Exception):
    """Bad input of any kind: a parameter, a map, a bag or a message."""


class BadMessage(SlamError):
    """One message cannot be used. `cause` is the short name under which it is counted."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause
