"""This module stores the instances that a device receives, or refuses them as the device would."""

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
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.status import DimseFailure
from dimsehub.dicom.wrapped_instances import unwrap
from dimsehub.errors import DimsehubError, describe
from dimsehub.util.ids import new_id
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.profiles.schema import Listening, Profile

_PIXEL_SHAPE = ("PixelAspectRatio", "PixelSpacing", "ImagerPixelSpacing")
# This matches the names of the SOP classes whose IOD requires Number of Frames (PS3.3 Annex A).
_MULTI_FRAME = re.compile("Multi-frame|Enhanced|Nuclear Medicine|3D|Tomosynthesis")


class ReceivedInstances:
    """This class keeps received instances as files, and lists them by SOP Instance UID."""

    def __init__(self, profile: Profile, folder: Path) -> None:
        self._profile = profile
        self._folder = folder
        self.instances: dict[str, Instance] = {}

    async def store(self, listening: Listening, request: DimseRequest) -> bool:
        """Store the instance of a C-STORE, and return whether private attributes were removed.

        An instance that the device already has is never replaced.
        """
        uid = request.command.sop_instance_uid or ""
        context = request.context
        if not uids.is_usable_uid(uid):  # the UID is used as a file name
            raise DimseFailure(listening.unfit, "The SOP Instance UID is invalid")
        temporary = self._folder / f".{new_id().hex}"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with temporary.open("xb") as file:
                file.write(FileMeta(context.abstract_syntax, uid, context.transfer_syntax).encode())
                async for piece, _ in request.data.pieces():
                    file.write(piece)
            instance = await asyncio.to_thread(self._read_and_check, listening, temporary)
            actual_uids = instance.outgoing.sop_class_uid, instance.outgoing.sop_instance_uid
            if actual_uids != (context.abstract_syntax, uid):
                raise DimseFailure(
                    listening.unfit, "The UIDs of the data set differ from those of the command"
                )
            storage = self._profile.storage
            if storage and storage.wraps_in == context.abstract_syntax:
                instance = await asyncio.to_thread(self._unwrap, listening, instance)
                uid = instance.outgoing.sop_instance_uid
            is_stripped = False
            if listening.private_creators is not None:
                is_stripped = await asyncio.to_thread(
                    _strip_private, instance, listening.private_creators
                )
                if is_stripped:
                    instance = await asyncio.to_thread(self._read_and_check, listening, temporary)
            if uid not in self.instances:
                self.instances[uid] = instance.moved_to(self._folder / f"{uid}.dcm")
            elif listening.duplicate != status.SUCCESS:
                raise DimseFailure(listening.duplicate, "The device already has this instance")
        except OSError as error:
            raise DimseFailure(listening.full, describe(error)) from None
        finally:
            temporary.unlink(missing_ok=True)
        return is_stripped

    def _unwrap(self, listening: Listening, instance: Instance) -> Instance:
        """Replace a wrapper instance with the instance inside it, if it has one."""
        outgoing = instance.outgoing
        with outgoing.open() as file, tempfile.TemporaryFile() as inner:
            file.seek(outgoing.data_offset)
            if not (meta := unwrap(file, outgoing.transfer_syntax, inner)):
                return instance
            _rewrite(instance.path, meta, inner)
        return self._read_and_check(listening, instance.path)

    def _read_and_check(self, listening: Listening, path: Path) -> Instance:
        """Read a received file, and raise a failure status if the device would not accept it."""
        levels = self._profile.query.levels.values() if self._profile.query else ()
        keywords = {
            CHARACTER_SET,
            *listening.needs,
            *listening.only,
            *(k for keys in levels for k in keys),
        }
        keywords |= {*listening.images_need, *listening.query_keys, *_PIXEL_SHAPE}
        try:
            instance = Instance.at(path, {"PatientID", "Modality", "InstanceNumber", *keywords})
        except DimsehubError as error:
            raise DimseFailure(listening.unreadable, str(error)) from None
        name = uids.uid_name(instance.outgoing.sop_class_uid)
        required = list(listening.needs)
        if "Image Storage" in name:
            required += [
                k
                for k in listening.images_need
                if k != "NumberOfFrames" or _MULTI_FRAME.search(name)
            ]
        for keyword in required:
            if not instance.header.get(keyword):
                raise DimseFailure(listening.unfit, f"The instance has no {keyword}")
        for keyword, allowed in listening.only.items():
            if (value := text(instance.header, keyword)) and value not in allowed:
                raise DimseFailure(listening.unfit, f"The device accepts no {keyword} of {value}")
        if listening.square_pixels and not _has_square_pixels(instance.header):
            raise DimseFailure(listening.unfit, "The device accepts only square pixels")
        return instance


def _has_square_pixels(header: Attributes) -> bool:
    stated = next(filter(None, (text(header, keyword) for keyword in _PIXEL_SHAPE)), "1\\1")
    try:
        height, width = map(float, stated.split("\\"))
    except ValueError:
        return False
    return math.isclose(height, width, rel_tol=1e-4)


def _strip_private(instance: Instance, creators: list[str]) -> bool:
    """Remove the private blocks of all other creators, and return whether there were any."""
    outgoing = instance.outgoing
    removed: list[int] = []

    def strip(elements: Elements) -> None:
        kept_creators = {
            tag
            for tag, (_, value) in elements.items()
            if isinstance(value, bytes) and value.decode("latin_1").strip(" \0") in creators
        }
        for tag, (_, value) in list(elements.items()):
            # The creator of the private element (gggg,xxyy) is (gggg,00xx).
            block = (tag & 0xFF00) >> 8
            creator = (tag & 0xFFFF0000) | block if block else tag
            is_private = tag & 0x10000
            if is_private and creator not in kept_creators:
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
