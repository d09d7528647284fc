"""The instances that a device has been sent, taken or refused with its own statuses."""

import asyncio
from pathlib import Path

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import CHARACTER_SET, text
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.status import Refusal
from dimsehub.errors import DimsehubError, describe
from dimsehub.ids import new_id
from dimsehub_emulator.exam import Instance
from dimsehub_emulator.profiles.schema import Listening, Profile


class Shelf:
    def __init__(self, profile: Profile, folder: Path) -> None:
        self._profile, self._folder = profile, folder
        self.instances: dict[str, Instance] = {}

    async def take(self, own: Listening, request: Request) -> None:
        """A known instance is never replaced."""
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
            if uid not in self.instances:
                self.instances[uid] = found.moved_to(self._folder / f"{uid}.dcm")
            elif own.duplicate != status.SUCCESS:
                raise Refusal(own.duplicate, "The device has this instance already")
        except OSError as error:
            raise Refusal(own.full, describe(error)) from None
        finally:
            draft.unlink(missing_ok=True)

    def _read(self, own: Listening, path: Path) -> Instance:
        levels = self._profile.query.levels.values() if self._profile.query else ()
        keywords = {CHARACTER_SET, *own.needs, *own.only, *(k for keys in levels for k in keys)}
        try:
            found = Instance.at(path, {"PatientID", "Modality", "InstanceNumber", *keywords})
        except DimsehubError as error:
            raise Refusal(own.unreadable, str(error)) from None
        for keyword in own.needs:
            if not found.header.get(keyword):
                raise Refusal(own.unfit, f"It has no {keyword}")
        for keyword, allowed in own.only.items():
            if (value := text(found.header, keyword)) and value not in allowed:
                raise Refusal(own.unfit, f"The device takes no {keyword} of {value}")
        return found
