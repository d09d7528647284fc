"""The values of a correction that depend on each instance: the age, and where laterality goes."""

from datetime import date

from dimsehub.dicom.attributes import Attributes, Value, text

INPUT_KEYWORDS = ("PatientAge", "PatientBirthDate", "StudyDate", "ImageLaterality")


def with_dependent_values(
    changes: dict[str, Value | None], now: Attributes
) -> dict[str, Value | None]:
    """`now` has the instance's values of `INPUT_KEYWORDS`."""
    changes = dict(changes)
    after = now | {keyword: value or "" for keyword, value in changes.items()}
    dates = ("PatientBirthDate", "StudyDate")
    if any(text(after, k) != text(now, k) for k in dates) and not changes.get("PatientAge"):
        has_age = bool(text(now, "PatientAge"))
        changes["PatientAge"] = (has_age and age_string(*(text(after, k) for k in dates))) or None
    # An image that has Image Laterality must not have Laterality too (PS3.3 C.7.3.1).
    if "Laterality" in changes and "ImageLaterality" in now:
        changes |= {"ImageLaterality": changes["Laterality"], "Laterality": None}
    return changes


def age_string(birth_date: str, study_date: str) -> str:
    """As an Age String (PS3.5 6.2). Empty if the dates do not give one."""
    try:
        born, examined = date.fromisoformat(birth_date), date.fromisoformat(study_date)
    except ValueError:
        return ""
    months = (
        12 * (examined.year - born.year) + examined.month - born.month - (examined.day < born.day)
    )
    if examined < born or months >= 12_000:
        return ""
    if months >= 24:
        return f"{months // 12:03}Y"
    return f"{months:03}M" if months >= 2 else f"{(examined - born).days:03}D"
