"""Format person names (PN) and dates (DA) for people to read."""


def person(name: str) -> str:
    """In the first of its scripts that is there."""
    parts = next(filter(None, name.split("=")), "").split("^")
    return ", ".join(filter(None, (parts[0], " ".join(parts[1:3]).strip())))


def day(date: str) -> str:
    return f"{date[:4]}-{date[4:6]}-{date[6:]}" if len(date) == 8 else date
