"""Format person names (PN) and dates (DA) for people to read."""


def format_person_name(name: str) -> str:
    """Format a PN value as "Family, Given Middle", from its first non-empty component group."""
    components = next(filter(None, name.split("=")), "").split("^")
    given_names = " ".join(components[1:3]).strip()
    return ", ".join(filter(None, (components[0], given_names)))


def format_date(date: str) -> str:
    """Format a DA value as YYYY-MM-DD. A value of another length is returned unchanged."""
    return f"{date[:4]}-{date[4:6]}-{date[6:]}" if len(date) == 8 else date
