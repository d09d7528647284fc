"""The general-purpose media profiles (PS3.11 Annexes D, H, J and M)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

SECTOR_SIZE = 2048  # bytes

# The sectors of the smallest common single-layer disc of each kind, minus a burner's padding.
_CAPACITIES = {"CD": 359_000, "DVD": 2_294_000, "DVD-RAM": 2_235_000, "BD": 11_825_000, "USB": 0}
_UDF = {"CD": 0, "DVD": 0x102, "DVD-RAM": 0x150, "BD": 0x250, "USB": 0x102}  # PS3.12 J, P, X
# The first transfer syntax of each is lossless, and is the target when an instance is transcoded.
_SYNTAXES: dict[str, tuple[str, ...]] = {
    "": (),
    "-JPEG": ("1.2.840.10008.1.2.4.70", "1.2.840.10008.1.2.4.50", "1.2.840.10008.1.2.4.51"),
    "-J2K": ("1.2.840.10008.1.2.4.90", "1.2.840.10008.1.2.4.91"),
}


@dataclass(frozen=True)
class MediaProfile:
    """A media application profile: the capacity of a medium and what may be written to it."""

    name: str = ""
    capacity: int | None = None  # in bytes; None means no limit
    compressed_syntaxes: tuple[str, ...] = ()  # allowed beside Explicit VR Little Endian
    udf: int = 0  # the UDF revision of a disc image, such as 0x150 for 1.50; 0 means no UDF
    has_private_classes: bool = False


def _all_profiles() -> Iterator[MediaProfile]:
    """Yield the standard profiles, and some others that devices name.

    The others are the AUG (augmented) profiles, and DVD and USB without compression.
    """
    for kind, medium, suffix in product(("STD", "AUG"), _CAPACITIES, _SYNTAXES):
        if suffix and medium in ("CD", "DVD-RAM"):
            continue
        yield MediaProfile(
            name=f"{kind}-GEN-{medium}{suffix}",
            capacity=_CAPACITIES[medium] * SECTOR_SIZE or None,
            compressed_syntaxes=_SYNTAXES[suffix],
            udf=_UDF[medium],
            has_private_classes=kind == "AUG",
        )


MEDIA_PROFILES = {profile.name: profile for profile in _all_profiles()}


def find_media_profile(name: str) -> MediaProfile:
    """Return a profile by its name, in any case and with or without the prefix STD-GEN-."""
    normalized = name.strip().upper().replace("_", "-")
    if profile := MEDIA_PROFILES.get(normalized) or MEDIA_PROFILES.get(f"STD-GEN-{normalized}"):
        return profile
    known = ", ".join(key for key in MEDIA_PROFILES if key.startswith("STD"))
    raise ValueError(f"the profiles are {known}, and the same names with AUG instead of STD")
