"""Errors whose text is written for an operator. None of them holds patient data."""


class DimsehubError(Exception):
    """A failure that names its cause and, where there is one, the remedy."""


class UsageError(DimsehubError):
    """A wrong setting or argument: trying again unchanged cannot help."""


class Unavailable(DimsehubError):
    """An outage of something that we depend on: the same work may succeed later."""


class OutOfSpace(Unavailable):
    """A disk is full."""


class DamagedTables(Unavailable, UsageError):
    """A database is damaged: an outage that only an operator can end."""


def describe(error: BaseException) -> str:
    """Say what went wrong, leaving out the text of foreign errors, which may quote patient data."""
    if isinstance(error, DimsehubError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return type(error).__name__
