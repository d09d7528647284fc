"""The instances that a device has been sent, taken or refused with its own statuses."""

import asyncio
import math
import re
import shutil
import tempfile
from pathlib import Path
from typing import IO

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.elements import Elements
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.status import Refusal
from dimsehub.dicom.wrapping import unwrap
from dimsehub.errors import DimsehubError, describe
from dimsehub.util.ids import new_id
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.profiles.schema import Listening, Profile

_PIXEL_SHAPE = ("PixelAspectRatio", "PixelSpacing", "ImagerPixelSpacing")
# The classes whose IOD always has Number of Frames (PS3.3 Annex A), by their names.
_MULTI_FRAME = re.compile("Multi-frame|Enhanced|Nuclear Medicine|3D|Tomosynthesis")


class ReceivedInstances:
    """What the device has received, by SOP Instance UID."""

    def __init__(self, profile: Profile, folder: Path) -> None:
        self._profile, self._folder = profile, folder
        self.instances: dict[str, Instance] = {}

    async def take(self, own: Listening, request: Request) -> bool:
        """A known instance is never replaced. Says whether private attributes were removed."""
        uid, context = request.command.sop_instance_uid or "", request.context
        if not uids.is_usable(uid):  # it becomes a file name
            raise Refusal(own.unfit, "The SOP Instance UID is no UID")
        draft = self._folder / f".{new_id().hex}"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with draft.open("xb") as file:
                file.write(FileMeta(context.abstract_syntax, uid, context.transfer_syntax).encode())
                async for piece, _ in request.data.pieces():
                    file.write(piece)
            found = await asyncio.to_thread(self._read, own, draft)
            if (found.outgoing.sop_class_uid, found.outgoing.sop_instance_uid) != (
                context.abstract_syntax,
                uid,
            ):
                raise Refusal(own.unfit, "Its UIDs are not those of the command")
            if (storage := self._profile.storage) and storage.wraps_in == context.abstract_syntax:
                found = await asyncio.to_thread(self._unwrapped, own, found)
                uid = found.outgoing.sop_instance_uid
            is_stripped = False
            if own.private_creators is not None:
                is_stripped = await asyncio.to_thread(_strip_private, found, own.private_creators)
                found = await asyncio.to_thread(self._read, own, draft) if is_stripped else found
            if uid not in self.instances:
                self.instances[uid] = found.moved_to(self._folder / f"{uid}.dcm")
            elif own.duplicate != status.SUCCESS:
                raise Refusal(own.duplicate, "The device has this instance already")
        except OSError as error:
            raise Refusal(own.full, describe(error)) from None
        finally:
            draft.unlink(missing_ok=True)
        return is_stripped

    def _unwrapped(self, own: Listening, found: Instance) -> Instance:
        outgoing = found.outgoing
        with outgoing.open() as file, tempfile.TemporaryFile() as inner:
            file.seek(outgoing.data_offset)
            if not (meta := unwrap(file, outgoing.transfer_syntax, inner)):
                return found
            _rewrite(found.path, meta, inner)
        return self._read(own, found.path)

    def _read(self, own: Listening, path: Path) -> Instance:
        levels = self._profile.query.levels.values() if self._profile.query else ()
        keywords = {CHARACTER_SET, *own.needs, *own.only, *(k for keys in levels for k in keys)}
        keywords |= {*own.images_need, *own.query_keys, *_PIXEL_SHAPE}
        try:
            found = Instance.at(path, {"PatientID", "Modality", "InstanceNumber", *keywords})
        except DimsehubError as error:
            raise Refusal(own.unreadable, str(error)) from None
        name = uids.name_of(found.outgoing.sop_class_uid)
        of_images = [
            k for k in own.images_need if k != "NumberOfFrames" or _MULTI_FRAME.search(name)
        ]
        for keyword in [*own.needs, *(of_images if "Image Storage" in name else ())]:
            if not found.header.get(keyword):
                raise Refusal(own.unfit, f"It has no {keyword}")
        for keyword, allowed in own.only.items():
            if (value := text(found.header, keyword)) and value not in allowed:
                raise Refusal(own.unfit, f"The device takes no {keyword} of {value}")
        if own.square_pixels and not _has_square_pixels(found.header):
            raise Refusal(own.unfit, "The device accepts only square pixels")
        return found


def _has_square_pixels(header: Attributes) -> bool:
    stated = next(filter(None, (text(header, keyword) for keyword in _PIXEL_SHAPE)), "1\\1")
    try:
        height, width = map(float, stated.split("\\"))
    except ValueError:
        return False
    return math.isclose(height, width, rel_tol=1e-4)


def _strip_private(instance: Instance, creators: list[str]) -> bool:
    """Remove the private blocks of all other creators from the file, and say if it had any."""
    outgoing, removed = instance.outgoing, list[int]()

    def strip(elements: Elements) -> None:
        known = {
            tag
            for tag, (_, value) in elements.items()
            if isinstance(value, bytes) and value.decode("latin_1").strip(" \0") in creators
        }
        for tag, (_, value) in list(elements.items()):
            creator = tag & 0xFFFF0000 | (tag & 0xFFFF) >> 8 if tag & 0xFF00 else tag
            if tag & 0x10000 and creator not in known:
                del elements[tag]
                removed.append(tag)
            else:
                for item in value if isinstance(value, list) else ():
                    strip(item)

    syntax = outgoing.transfer_syntax
    with outgoing.open() as file, tempfile.TemporaryFile() as stripped:
        file.seek(outgoing.data_offset)
        transcode(file, syntax, stripped, syntax, edit=strip)
        if removed:
            meta = FileMeta(outgoing.sop_class_uid, outgoing.sop_instance_uid, syntax)
            _rewrite(instance.path, meta, stripped)
    return bool(removed)


def _rewrite(path: Path, meta: FileMeta, data_set: IO[bytes]) -> None:
    data_set.seek(0)
    with path.open("wb") as file:
        file.write(meta.encode())
        shutil.copyfileobj(data_set, file)
