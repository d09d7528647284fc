"""Units of dose as devices spell them, whether or not that is UCUM."""

import math
import re

_PREFIXES = {"": 1, "G": 1e9, "M": 1e6, "k": 1e3, "d": 0.1, "c": 0.01, "m": 1e-3, "u": 1e-6}
_PREFIXES |= {"n": 1e-9}
_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "d": 86400}
_BECQUERELS = {"Bq": 1, "Ci": 3.7e10}
_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "²": "2"} | dict.fromkeys(".*^· "))
_PREFIX = f"([{''.join(_PREFIXES)}]?)"


def convert_amount(number: str, unit: str, wanted: str) -> float | None:
    """None if it is no amount, or if the unit is unknown or of another kind."""
    given, target = _measure(unit), _measure(wanted)
    try:
        amount = float(number.replace(",", "."))
    except ValueError:
        return None
    if not (given and target and given[0] == target[0]):
        return None
    amount = amount * given[1] / target[1]
    return round_amount(amount) if math.isfinite(amount) and 0 <= amount < 1e30 else None


def round_amount(amount: float) -> float:
    """Without the noise that binary fractions add."""
    return float(f"{amount:.12g}")


def _measure(unit: str) -> tuple[str, float] | None:
    """Its kind, and its size in SI units."""
    unit = unit.translate(_SPELLINGS)
    if found := re.fullmatch(rf"{_PREFIX}Gy(?:([dcm]?)(m2?))?", unit):
        dose, length, extent = found.groups("")
        return f"Gy{extent}", _PREFIXES[dose] * _PREFIXES[length] ** len(extent)
    if found := re.fullmatch(rf"{_PREFIX}(Bq|Ci)", unit):
        return "Bq", _PREFIXES[found[1]] * _BECQUERELS[found[2]]
    if unit in _SECONDS:
        return "s", _SECONDS[unit]
    return ("1", 1) if re.fullmatch(r"1?|\{.*\}", unit) else None
