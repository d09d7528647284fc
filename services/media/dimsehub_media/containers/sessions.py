"""This module adds a volume to a multi-session CD as a new session (PS3.12 F.2.1)."""

import asyncio
import filecmp
import tempfile
from pathlib import Path

from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.util.text_images import TextRenderer
from dimsehub_media.containers.drive import VERIFICATION_FAILED, DiscFailed, DiscNeeded, Drive
from dimsehub_media.containers.image_update import instances_in, patients_in
from dimsehub_media.filesets.directory import DICOMDIR, Directory
from dimsehub_media.generators import exhaust
from dimsehub_media.prepared_volume import PreparedVolume


async def add_session(
    drive: Drive, prepared: PreparedVolume, text_renderer: TextRenderer, *, any_patient: bool
) -> None:
    """Append the volume to the disc, and verify the result.

    The new session lists all files of the earlier sessions, and has one DICOMDIR for all of them.
    The disc must be of the same patient, unless `any_patient` is set.
    """
    with tempfile.TemporaryDirectory(prefix="dimsehub-session-") as scratch:
        merged, read_back = Path(scratch, "merged"), Path(scratch, "read")
        await drive.extract(merged)
        await asyncio.to_thread(_check_contents, merged, prepared, any_patient=any_patient)
        await asyncio.to_thread(exhaust, prepared.into_folder(merged, text_renderer))
        try:
            await drive.add_session(merged)
            await drive.extract(read_back)
            if not await asyncio.to_thread(_folders_match, merged, read_back):
                raise DiscFailed(VERIFICATION_FAILED)
        finally:
            await drive.eject()


def _check_contents(disc: Path, prepared: PreparedVolume, *, any_patient: bool) -> None:
    """Raise `DiscNeeded` unless the volume may be added to the files that the disc has."""
    try:
        existing = Directory.decode((disc / DICOMDIR).read_bytes(), limits=prepared.limits)
    except (FileNotFoundError, MalformedDataSet):
        raise DiscNeeded("The disc has no readable DICOMDIR.") from None
    added = Directory.decode(b"".join(prepared.files([DICOMDIR]).chunks), limits=prepared.limits)
    if not any_patient and patients_in(existing) != patients_in(added):
        raise DiscNeeded("The disc belongs to another patient.")
    if instances_in(added) <= instances_in(existing):
        raise DiscNeeded("The disc already has these instances.")


def _folders_match(written: Path, read: Path) -> bool:
    names = [str(each.relative_to(written)) for each in written.rglob("*") if each.is_file()]
    matching, _, _ = filecmp.cmpfiles(written, read, names, shallow=False)
    return len(matching) == len(names)
