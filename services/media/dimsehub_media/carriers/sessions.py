"""Add a volume to a CD as a further session (PS3.12 F.2.1)."""

import asyncio
import filecmp
import tempfile
from collections import deque
from pathlib import Path

from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.util.text_images import Lettering
from dimsehub_media.carriers.drive import DiscFailed, DiscNeeded, Drive
from dimsehub_media.carriers.image_update import instances_in, patients_in
from dimsehub_media.filesets.directory import DICOMDIR, Directory
from dimsehub_media.reading_out import Prepared


async def add_session(
    drive: Drive, prepared: Prepared, lettering: Lettering, *, any_patient: bool
) -> None:
    """The new session lists every file of the earlier ones, and has a DICOMDIR of them all."""
    with tempfile.TemporaryDirectory(prefix="dimsehub-session-") as scratch:
        merged, read_back = Path(scratch, "merged"), Path(scratch, "read")
        await drive.extract(merged)
        await asyncio.to_thread(_check_contents, merged, prepared, any_patient=any_patient)
        await asyncio.to_thread(deque, prepared.into_folder(merged, lettering), 0)
        try:
            await drive.add_session(merged)
            await drive.extract(read_back)
            if not await asyncio.to_thread(_are_the_same, merged, read_back):
                raise DiscFailed("It reads back otherwise than it was written.")
        finally:
            await drive.eject()


def _check_contents(disc: Path, prepared: Prepared, *, any_patient: bool) -> None:
    try:
        there = Directory.decode((disc / DICOMDIR).read_bytes(), limits=prepared.limits)
    except (FileNotFoundError, MalformedDataSet):
        raise DiscNeeded("The disc has no DICOMDIR that can be read.") from None
    own = Directory.decode(b"".join(prepared.files([DICOMDIR]).chunks), limits=prepared.limits)
    if not any_patient and patients_in(there) != patients_in(own):
        raise DiscNeeded("The disc is another patient's.")
    if instances_in(own) <= instances_in(there):
        raise DiscNeeded("The disc has these instances already.")


def _are_the_same(written: Path, read: Path) -> bool:
    names = [str(each.relative_to(written)) for each in written.rglob("*") if each.is_file()]
    return len(filecmp.cmpfiles(written, read, names, shallow=False)[0]) == len(names)
