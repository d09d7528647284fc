"""The errors whose text is written for an operator. They never contain patient data."""


class DimsehubError(Exception):
    """A failure whose message names its cause and, where there is one, the remedy."""


class UsageError(DimsehubError):
    """A setting, argument or request is invalid, so retrying it unchanged cannot help."""


class NotFound(UsageError):
    """The request names something that the hub does not have."""


class Unavailable(DimsehubError):
    """Something that the hub depends on is unavailable. The same work may succeed later."""


class OutOfSpace(Unavailable):
    """A disk is full."""


class TablesBlocked(Unavailable):
    """Another database session has held a lock for a long time."""


class DamagedTables(Unavailable, UsageError):
    """A database is damaged. It stays unavailable until an operator repairs it."""


def describe(error: BaseException) -> str:
    """Return a description of the error that is safe to log or show.

    The text of a library's error is left out, because it may quote patient data.
    """
    if isinstance(error, DimsehubError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return type(error).__name__
