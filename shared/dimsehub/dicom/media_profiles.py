"""The general-purpose media profiles (PS3.11 Annexes D, H, J and M)."""

from dataclasses import dataclass

SECTOR = 2048

# In sectors, of the smallest usual single-layer disc of each kind, less a burner's padding.
_CAPACITIES = {"CD": 359_000, "DVD": 2_294_000, "DVD-RAM": 2_235_000, "BD": 11_825_000, "USB": 0}
_UDF = {"CD": 0, "DVD": 0x102, "DVD-RAM": 0x150, "BD": 0x250, "USB": 0x102}  # PS3.12 J, P, X
# The first of each is lossless, and is what other syntaxes are turned into.
_SYNTAXES: dict[str, tuple[str, ...]] = {
    "": (),
    "-JPEG": ("1.2.840.10008.1.2.4.70", "1.2.840.10008.1.2.4.50", "1.2.840.10008.1.2.4.51"),
    "-J2K": ("1.2.840.10008.1.2.4.90", "1.2.840.10008.1.2.4.91"),
}


@dataclass(frozen=True)
class Profile:
    name: str = ""
    capacity: int | None = None
    compressed_syntaxes: tuple[str, ...] = ()  # allowed beside Explicit VR Little Endian
    udf: int = 0  # the revision on an image, as 0x150 for 1.50; 0 for none
    has_private_classes: bool = False


# AUG, and DVD and USB without compression, are not in the standard, but devices name them.
PROFILES = {
    name: Profile(name, sectors * SECTOR or None, syntaxes, _UDF[medium], kind == "AUG")
    for kind in ("STD", "AUG")
    for medium, sectors in _CAPACITIES.items()
    for suffix, syntaxes in _SYNTAXES.items()
    if not (suffix and medium in ("CD", "DVD-RAM"))
    for name in [f"{kind}-GEN-{medium}{suffix}"]
}


def profile_named(name: str) -> Profile:
    """In any case, and with or without STD-GEN-."""
    spelt = name.strip().upper().replace("_", "-")
    if found := PROFILES.get(spelt) or PROFILES.get(f"STD-GEN-{spelt}"):
        return found
    known = ", ".join(each for each in PROFILES if each.startswith("STD"))
    raise ValueError(f"the profiles are {known}, and each of them with AUG for STD")
