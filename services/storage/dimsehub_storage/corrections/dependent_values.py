"""The parts of a correction that depend on each instance: the patient's age and laterality."""

from datetime import date

from dimsehub.dicom.attributes import Attributes, Value, text

INPUT_KEYWORDS = ("PatientAge", "PatientBirthDate", "StudyDate", "ImageLaterality")


def with_dependent_values(
    changes: dict[str, Value | None], current: Attributes
) -> dict[str, Value | None]:
    """Return the changes as they apply to one instance.

    `current` has the instance's values of `INPUT_KEYWORDS`.
    """
    changes = dict(changes)
    after = current | {keyword: value or "" for keyword, value in changes.items()}
    dates = ("PatientBirthDate", "StudyDate")
    if any(text(after, k) != text(current, k) for k in dates) and not changes.get("PatientAge"):
        # An age that exists is computed again, or removed if the new dates give none.
        new_age = age_string(text(after, "PatientBirthDate"), text(after, "StudyDate"))
        changes["PatientAge"] = new_age if new_age and text(current, "PatientAge") else None
    # An image that has Image Laterality must not have Laterality too (PS3.3 C.7.3.1).
    if "Laterality" in changes and "ImageLaterality" in current:
        changes |= {"ImageLaterality": changes["Laterality"], "Laterality": None}
    return changes


def age_string(birth_date: str, study_date: str) -> str:
    """Return the age as an Age String (PS3.5 6.2), or "" if the dates do not give one."""
    try:
        born = date.fromisoformat(birth_date)
        examined = date.fromisoformat(study_date)
    except ValueError:
        return ""
    months = 12 * (examined.year - born.year) + examined.month - born.month
    if examined.day < born.day:
        months -= 1
    if examined < born or months >= 12_000:
        return ""
    if months >= 24:
        return f"{months // 12:03}Y"
    return f"{months:03}M" if months >= 2 else f"{(examined - born).days:03}D"
