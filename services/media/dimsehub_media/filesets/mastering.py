"""Turn stored instances into what goes on a medium: files, records and previews. All blocks."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import IO

from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom import uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text, to_attributes, whole_number
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import inflated, rewritten, transcode
from dimsehub.dicom.deidentification import Deidentifier, Withheld
from dimsehub.dicom.display import PRESENTATION_CLASS, NotDisplayable, PresentationState
from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import PIXEL_DATA, Elements, MalformedDataSet, Span, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.media_profiles import Profile
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.writer import read_value
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.outgoing import Damaged, sha256_of
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.settings.media import Recipe
from dimsehub_media.filesets import pictures
from dimsehub_media.filesets.directory import Record
from dimsehub_media.filesets.frames import SPLITTABLE, single_frames
from dimsehub_media.filesets.members import Member, Spool
from dimsehub_media.filesets.pages import DICOM, DOCUMENTS, WEB, Exhibit, report_page
from dimsehub_media.filesets.records import AT_THE_ROOT, KEY_TAGS, keys_of, kind_of

_DOCUMENT = tag_of("EncapsulatedDocument")
_TAGS = KEY_TAGS | {_DOCUMENT, tag_of("EncapsulatedDocumentLength")}
_IN_MEMORY = 16 << 20


@dataclass(slots=True)
class Item:
    """An instance with its previews, which stay on one volume."""

    record: Record
    members: list[Member]  # the instance first
    exhibits: list[Exhibit]
    number: int


@dataclass
class Series:
    folder: str  # under DICOM, IHE_PDI and DOCS alike
    lineage: list[Record]  # its patient, its study and itself; none for a palette or the like
    items: list[Item] = field(default_factory=list)


class Master:
    def __init__(
        self,
        blobs: BlobStore,
        spool: Spool,
        folder: str,
        recipe: Recipe,
        profile: Profile,
        deidentifier: Deidentifier | None,
        limits: Limits,
    ) -> None:
        """`folder` is this order's own, so that it can be added to any file-set."""
        self._blobs, self._spool, self._folder = blobs, spool, folder
        self._recipe, self._profile, self._deidentifier = recipe, profile, deidentifier
        self._limits = limits
        self._series: dict[tuple[str, ...], Series] = {}
        self._states: dict[str, list[PresentationState]] = {}  # by the images that they are for

    def add(self, copy: Copy) -> None:
        """Add presentation states first. Raises `Withheld` for what is left out on purpose."""
        takes_private = self._recipe.private_classes or self._profile.has_private_classes
        if not (takes_private or uids.is_standard(copy.sop_class_uid)):
            raise Withheld("Left out, since its class is private. --private-classes takes it.")
        with disk_errors(), self._blobs.open(copy.blob_key) as file:
            if self._goes_as_it_is(copy):
                file.seek(copy.data_offset)
                self._file(file, copy.transfer_syntax_uid, Member("", copy.size, copy.blob_key))
                return
            if sha256_of(file) != copy.sha256:
                raise Damaged
            file.seek(copy.data_offset)
            for elements, source, syntax in self._parts(file, copy):
                self._add_changed(elements, source, syntax)

    def finish(self) -> list[Series]:
        """In the order in which they were taken, and named so, since some viewers go by names."""
        for series in self._series.values():
            series.items.sort(key=lambda item: item.number)
            for place, item in enumerate(series.items, 1):
                item.record = item.record.moved(f"{DICOM}/{_name(series, place)}")
                item.members[0] = item.members[0]._replace(path=item.record.path)
        return sorted(self._series.values(), key=_place)

    def _add_changed(self, elements: Elements, source: IO[bytes], syntax: str) -> None:
        with ExitStack() as stack:
            made, private = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY)), None
            if self._deidentifier:
                private = stack.enter_context(self._deidentifier.applied(elements, source, syntax))
                elements, source, syntax = private.elements, private.file, private.syntax
            meta = self._write(elements, source, syntax, made)
            if private:
                made.seek(len(meta.encode()))
                private.check(made, meta.transfer_syntax)
            made.seek(0)
            member = self._spool.add("", iter(partial(made.read, 1 << 20), b""))
            made.seek(len(meta.encode()))
            is_shown = not (private and private.may_show_text)
            self._file(made, meta.transfer_syntax, member, is_shown=is_shown)

    def _goes_as_it_is(self, copy: Copy) -> bool:
        fitting = self._profile.compressed_syntaxes or (uids.EXPLICIT,)
        is_changed = self._deidentifier or self._is_split(copy)
        return copy.transfer_syntax_uid in fitting and not is_changed and copy.size % 2 == 0

    def _is_split(self, copy: Copy) -> bool:
        return self._recipe.split_frames and copy.sop_class_uid in SPLITTABLE

    def _parts(self, file: IO[bytes], copy: Copy) -> Iterator[tuple[Elements, IO[bytes], str]]:
        """Data sets, each with the file that holds its long values and their syntax there."""
        if not self._is_split(copy):
            with inflated(file, copy.transfer_syntax_uid, limits=self._limits) as (plain, syntax):
                yield read_data_set(plain, syntax, limits=self._limits), plain, syntax
            return
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as native:
            transcode(file, copy.transfer_syntax_uid, native, uids.EXPLICIT, limits=self._limits)
            native.seek(0)
            for frame in single_frames(read_data_set(native, uids.EXPLICIT, limits=self._limits)):
                yield frame, native, uids.EXPLICIT

    def _write(self, elements: Elements, source: IO[bytes], stored: str, to: IO[bytes]) -> FileMeta:
        """In the best syntax that the profile allows and that loses nothing."""
        allowed = self._profile.compressed_syntaxes if PIXEL_DATA in elements else ()
        problem = None
        for target in (stored,) if stored in allowed else (*allowed[:1], uids.EXPLICIT):
            identity = text_of(elements, "SOPClassUID"), text_of(elements, "SOPInstanceUID")
            meta = FileMeta(*identity, target)
            to.truncate(to.seek(0))
            try:
                to.write(meta.encode())
                for piece in rewritten(dict(elements), source, stored, target, limits=self._limits):
                    to.write(piece)
                return meta
            except CannotTranscode as error:
                problem = error
        raise DimsehubError(f"The profile does not allow {uids.name_of(stored)}, and {problem}.")

    def _file(self, file: IO[bytes], syntax: str, member: Member, *, is_shown: bool = True) -> None:
        """Give the instance at the file's position its name, its record and its previews."""
        start = file.tell()
        elements = read_data_set(file, syntax, wanted=_TAGS, limits=self._limits)
        header = to_attributes(elements, syntax)
        kind = kind_of(header)
        series = self._series_of(header, kind)
        name, number = _name(series, len(series.items) + 1), whole_number(header, "InstanceNumber")
        item = Item(Record("", "", "", b""), [member._replace(path=f"{DICOM}/{name}")], [], number)
        icon: Elements = {}
        if is_shown and kind == "IMAGE" and (self._recipe.icons or self._recipe.previews):
            file.seek(start)
            with suppress(NotDisplayable):
                icon = self._add_pictures(item, series, header, file, syntax)
        elif header["SOPClassUID"] == PRESENTATION_CLASS:
            file.seek(start)
            self._note_state(file, syntax)
        elif is_shown and self._recipe.previews and series.lineage:
            self._add_document(item, name, header, elements, file)
        keys = keys_of(kind, header) | {
            "DirectoryRecordType": kind,
            "ReferencedFileID": item.members[0].path.replace("/", "\\"),
            "ReferencedSOPClassUIDInFile": header["SOPClassUID"],
            "ReferencedSOPInstanceUIDInFile": header["SOPInstanceUID"],
            "ReferencedTransferSyntaxUIDInFile": syntax,
        }
        keys |= {"PrivateRecordUID": header["SOPClassUID"]} if kind == "PRIVATE" else {}
        if related := text(header, "RelatedGeneralSOPClassUID"):
            keys["ReferencedRelatedGeneralSOPClassUIDInFile"] = related
        item.record = Record.of(keys, text(header, CHARACTER_SET), icon)
        series.items.append(item)

    def _note_state(self, file: IO[bytes], syntax: str) -> None:
        """As it is on the medium, so that no preview shows text that de-identification removed."""
        with suppress(MalformedDataSet):
            state = PresentationState.read(file, syntax, limits=self._limits)
            for instance in state.frames:
                self._states.setdefault(instance, []).append(state)

    def _series_of(self, header: Attributes, kind: str) -> Series:
        unique = ("PatientID", "IssuerOfPatientID", "StudyInstanceUID", "SeriesInstanceUID")
        has_patient = kind not in AT_THE_ROOT and header.get("SeriesInstanceUID")
        identity = tuple(text(header, keyword) for keyword in unique) if has_patient else ()
        if identity not in self._series:
            declared = text(header, CHARACTER_SET)
            lineage = [
                Record.of(keys_of(level, header) | {"DirectoryRecordType": level}, declared)
                for level in (("PATIENT", "STUDY", "SERIES") if identity else ())
            ]
            self._series[identity] = Series(f"{self._folder}/S{len(self._series) + 1:05}", lineage)
        return self._series[identity]

    def _add_pictures(
        self, item: Item, series: Series, header: Attributes, file: IO[bytes], syntax: str
    ) -> Elements:
        """Returns its icon."""
        frames, wants_previews = (
            max(whole_number(header, "NumberOfFrames"), 1),
            self._recipe.previews,
        )
        states = self._states.get(text(header, "SOPInstanceUID"), [])
        found = list(
            pictures.pictures(
                file, syntax, frames, states, only_one=not wants_previews, limits=self._limits
            )
        )
        for step, picture in enumerate(found if wants_previews and series.lineage else ()):
            name = f"{len(series.items) + 1:06}{step:02}.JPG"
            member = self._spool.add(f"{WEB}/{series.folder}/{name}", [pictures.as_jpeg(picture)])
            caption = f"Image {text(header, 'InstanceNumber') or len(series.items) + 1}"
            caption += f", picture {step + 1} of {len(found)}, from {frames} frames" * (frames > 1)
            item.members.append(member)
            item.exhibits.append(Exhibit(member.path, caption))
        return pictures.as_icon(found[len(found) // 2]) if self._recipe.icons else {}

    def _add_document(
        self, item: Item, name: str, header: Attributes, elements: Elements, file: IO[bytes]
    ) -> None:
        content = elements[_DOCUMENT].value if _DOCUMENT in elements else None
        is_pdf = text(header, "MIMETypeOfEncapsulatedDocument").lower() == "application/pdf"
        if is_pdf and isinstance(content, bytes | Span):
            member = self._spool.add(f"{DOCUMENTS}/{name}.PDF", read_value(content, file))
            caption = f"{text(header, 'DocumentTitle') or 'Document'} (PDF)"
        elif kind_of(header) == "SR DOCUMENT":
            member = self._spool.add(f"{WEB}/{name}.HTM", [report_page(header)])
            caption = f"Report {text(header, 'InstanceNumber')}"
        else:
            return
        item.members.append(member)
        item.exhibits.append(Exhibit(member.path, caption))


def _name(series: Series, place: int) -> str:
    return f"{series.folder}/I{place:07}"


def _place(series: Series) -> tuple[list[str], int]:
    keys = {keyword: value for record in series.lineage for keyword, value in record.keys.items()}
    study = ("PatientID", "IssuerOfPatientID", "StudyDate", "StudyTime", "StudyInstanceUID")
    return [text(keys, keyword) for keyword in study], whole_number(keys, "SeriesNumber")
