"""Convert between units of dose as devices spell them, which is not always UCUM."""

import math
import re
from typing import NamedTuple

_PREFIXES = {"": 1, "G": 1e9, "M": 1e6, "k": 1e3, "d": 0.1, "c": 0.01, "m": 1e-3, "u": 1e-6}
_PREFIXES |= {"n": 1e-9}
_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "d": 86400}
_BECQUERELS = {"Bq": 1, "Ci": 3.7e10}
_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "²": "2"} | dict.fromkeys(".*^· "))
_PREFIX = f"([{''.join(_PREFIXES)}]?)"


class _Unit(NamedTuple):
    dimension: str
    factor: float  # its size in SI units


def convert_amount(number: str, unit: str, target_unit: str) -> float | None:
    """Return the amount in the target unit, or None if the number or the unit is unusable."""
    source = _parse_unit(unit)
    target = _parse_unit(target_unit)
    try:
        amount = float(number.replace(",", "."))
    except ValueError:
        return None
    if not (source and target and source.dimension == target.dimension):
        return None
    amount = amount * source.factor / target.factor
    return round_amount(amount) if math.isfinite(amount) and 0 <= amount < 1e30 else None


def round_amount(amount: float) -> float:
    """Round to 12 significant digits, which removes the noise of binary fractions."""
    return float(f"{amount:.12g}")


def _parse_unit(unit: str) -> _Unit | None:
    unit = unit.translate(_SPELLINGS)
    if match := re.fullmatch(rf"{_PREFIX}Gy(?:([dcm]?)(m2?))?", unit):
        dose_prefix, length_prefix, extent = match.groups("")
        power = len(extent)  # 0 for a dose, 1 for "m" and 2 for "m2"
        return _Unit(f"Gy{extent}", _PREFIXES[dose_prefix] * _PREFIXES[length_prefix] ** power)
    if match := re.fullmatch(rf"{_PREFIX}(Bq|Ci)", unit):
        return _Unit("Bq", _PREFIXES[match[1]] * _BECQUERELS[match[2]])
    if unit in _SECONDS:
        return _Unit("s", _SECONDS[unit])
    is_count = re.fullmatch(r"1?|\{.*\}", unit)
    return _Unit("1", 1) if is_count else None
