"""This module turns stored instances into the files, directory records and previews of a medium.

All of its functions do blocking I/O.
"""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import IO

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom import uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, integer_value, text, to_attributes
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import encode_elements, inflated, transcode
from dimsehub.dicom.deidentification import Deidentifier, Withheld
from dimsehub.dicom.display import PRESENTATION_CLASS, NotDisplayable, PresentationState
from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import PIXEL_DATA, Elements, FileSpan, MalformedDataSet, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.media_profiles import MediaProfile
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.writer import read_value
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.outgoing import ChecksumMismatch, sha256_of
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.settings.media import MediaOptions
from dimsehub_media.filesets import previews
from dimsehub_media.filesets.directory import Record
from dimsehub_media.filesets.enhanced_mr import SPLITTABLE_CLASSES, split_frames
from dimsehub_media.filesets.pages import DICOM, DOCUMENTS, WEB, PageItem, report_page
from dimsehub_media.filesets.records import KEY_TAGS, ROOT_RECORD_TYPES, record_keys, record_type_of
from dimsehub_media.filesets.volume_files import Spool, VolumeFile

_DOCUMENT = tag_of("EncapsulatedDocument")
_TAGS = KEY_TAGS | {_DOCUMENT, tag_of("EncapsulatedDocumentLength")}
_MAX_IN_MEMORY = 16 << 20

IDENTITY_KEYWORDS = ("PatientID", "StudyDate", "StudyInstanceUID")
NewIdentity = tuple[str, ...]  # the values of those attributes after de-identification


@dataclass(slots=True)
class InstanceFiles:
    """InstanceFiles holds one instance and its previews, which must stay on the same volume."""

    record: Record
    files: list[VolumeFile]  # the instance, then its previews
    page_items: list[PageItem]
    number: int  # the Instance Number


@dataclass
class SeriesFiles:
    """SeriesFiles holds the instances of one series."""

    folder: str  # the same subfolder is used under DICOM, IHE_PDI and DOCS
    # The PATIENT, STUDY and SERIES records. Empty for objects without a patient, such as palettes.
    parents: list[Record]
    instances: list[InstanceFiles] = field(default_factory=list)


class FileSetBuilder:
    """A FileSetBuilder adapts instances to a media profile, and groups them by series."""

    def __init__(
        self,
        blobs: BlobStore,
        spool: Spool,
        folder: str,
        options: MediaOptions,
        profile: MediaProfile,
        deidentifier: Deidentifier | None,
        limits: Limits,
    ) -> None:
        """`folder` must be unique to the order, so that its files can be added to any file-set."""
        self._blobs = blobs
        self._spool = spool
        self._folder = folder
        self._options = options
        self._profile = profile
        self._deidentifier = deidentifier
        self._limits = limits
        self._series: dict[tuple[str, ...], SeriesFiles] = {}
        # For each de-identified instance that was added, by its original SOP Instance UID.
        self.new_identities: dict[str, NewIdentity] = {}
        # The presentation states, by the SOP Instance UID of each image that they apply to.
        self._presentation_states: dict[str, list[PresentationState]] = {}

    def add(self, version: StoredVersion) -> None:
        """Add a stored instance, or raise `Withheld` if it is left out on purpose.

        Presentation states must be added before their images, so that the previews can apply them.
        """
        allows_private = self._options.private_classes or self._profile.has_private_classes
        if not (allows_private or uids.is_standard_uid(version.sop_class_uid)):
            raise Withheld(
                "The instance was left out, because its SOP class is private. Use "
                "--private-classes to include it."
            )
        with disk_errors(), self._blobs.open(version.blob_key) as file:
            if self._is_copied_unchanged(version):
                file.seek(version.data_offset)
                self._add_instance(
                    file,
                    version.transfer_syntax_uid,
                    VolumeFile("", version.size, version.blob_key),
                )
                return
            if sha256_of(file) != version.sha256:
                raise ChecksumMismatch
            file.seek(version.data_offset)
            for elements, source, syntax in self._data_sets(file, version):
                if identity := self._add_changed(elements, source, syntax):
                    self.new_identities[version.sop_instance_uid] = identity

    def finish(self) -> list[SeriesFiles]:
        """Return the series in order of patient, study date and series number.

        The files are renamed in order of Instance Number, because some viewers sort by file name.
        """
        for series in self._series.values():
            series.instances.sort(key=lambda instance_files: instance_files.number)
            for position, instance_files in enumerate(series.instances, 1):
                instance_files.record = instance_files.record.with_path(
                    f"{DICOM}/{_instance_path(series, position)}"
                )
                instance_files.files[0] = instance_files.files[0]._replace(
                    path=instance_files.record.path
                )
        return sorted(self._series.values(), key=_sort_key)

    def _add_changed(self, elements: Elements, source: IO[bytes], syntax: str) -> NewIdentity:
        """De-identify and transcode a data set as needed, and add the result to the spool.

        Return its new identity, which is empty if it was not de-identified.
        """
        with ExitStack() as stack:
            output = stack.enter_context(tempfile.SpooledTemporaryFile(_MAX_IN_MEMORY))
            deidentified = None
            if self._deidentifier:
                deidentified = stack.enter_context(
                    self._deidentifier.applied(elements, source, syntax)
                )
                elements, source, syntax = (
                    deidentified.elements,
                    deidentified.file,
                    deidentified.syntax,
                )
            meta = self._write(elements, source, syntax, output)
            if deidentified:
                output.seek(len(meta.encode()))
                deidentified.check(output, meta.transfer_syntax)
            output.seek(0)
            volume_file = self._spool.add("", iter(partial(output.read, 1 << 20), b""))
            output.seek(len(meta.encode()))
            may_preview = not (deidentified and deidentified.may_show_text)
            self._add_instance(output, meta.transfer_syntax, volume_file, may_preview=may_preview)
        return tuple(text_of(elements, each) for each in IDENTITY_KEYWORDS) if deidentified else ()

    def _is_copied_unchanged(self, version: StoredVersion) -> bool:
        allowed_syntaxes = self._profile.compressed_syntaxes or (uids.EXPLICIT,)
        is_changed = self._deidentifier or self._is_split(version)
        return (
            version.transfer_syntax_uid in allowed_syntaxes
            and not is_changed
            and version.size % 2 == 0
        )

    def _is_split(self, version: StoredVersion) -> bool:
        return self._options.split_frames and version.sop_class_uid in SPLITTABLE_CLASSES

    def _data_sets(
        self, file: IO[bytes], version: StoredVersion
    ) -> Iterator[tuple[Elements, IO[bytes], str]]:
        """Yield the instance's data set, or one for each frame if it is split.

        Each comes with the file that holds its bulk values, and that file's transfer syntax.
        """
        if not self._is_split(version):
            with inflated(file, version.transfer_syntax_uid, limits=self._limits) as (
                plain,
                syntax,
            ):
                yield read_data_set(plain, syntax, limits=self._limits), plain, syntax
            return
        with tempfile.SpooledTemporaryFile(_MAX_IN_MEMORY) as native:
            transcode(file, version.transfer_syntax_uid, native, uids.EXPLICIT, limits=self._limits)
            native.seek(0)
            for frame in split_frames(read_data_set(native, uids.EXPLICIT, limits=self._limits)):
                yield frame, native, uids.EXPLICIT

    def _write(
        self, elements: Elements, source: IO[bytes], stored_syntax: str, output: IO[bytes]
    ) -> FileMeta:
        """Write a DICOM file in the best lossless transfer syntax that the profile allows."""
        allowed = self._profile.compressed_syntaxes if PIXEL_DATA in elements else ()
        targets = (stored_syntax,) if stored_syntax in allowed else (*allowed[:1], uids.EXPLICIT)
        problem = None
        for target in targets:
            identity = text_of(elements, "SOPClassUID"), text_of(elements, "SOPInstanceUID")
            meta = FileMeta(*identity, target)
            output.truncate(output.seek(0))
            try:
                output.write(meta.encode())
                for piece in encode_elements(
                    dict(elements), source, stored_syntax, target, limits=self._limits
                ):
                    output.write(piece)
                return meta
            except CannotTranscode as error:
                problem = error
        raise DimsehubError(
            f"The profile does not allow {uids.uid_name(stored_syntax)}, and {problem}."
        )

    def _add_instance(
        self, file: IO[bytes], syntax: str, volume_file: VolumeFile, *, may_preview: bool = True
    ) -> None:
        """Give the data set at the file's position a path, a directory record and previews."""
        start = file.tell()
        elements = read_data_set(file, syntax, wanted=_TAGS, limits=self._limits)
        header = to_attributes(elements, syntax)
        record_type = record_type_of(header)
        series = self._series_of(header, record_type)
        name = _instance_path(series, len(series.instances) + 1)
        number = integer_value(header, "InstanceNumber")
        instance_files = InstanceFiles(
            Record("", "", "", b""), [volume_file._replace(path=f"{DICOM}/{name}")], [], number
        )
        icon: Elements = {}
        if (
            may_preview
            and record_type == "IMAGE"
            and (self._options.icons or self._options.previews)
        ):
            file.seek(start)
            with suppress(NotDisplayable):
                icon = self._add_previews(instance_files, series, header, file, syntax)
        elif header["SOPClassUID"] == PRESENTATION_CLASS:
            file.seek(start)
            self._remember_state(file, syntax)
        elif may_preview and self._options.previews and series.parents:
            self._add_document(instance_files, name, header, elements, file)
        keys = record_keys(record_type, header) | {
            "DirectoryRecordType": record_type,
            "ReferencedFileID": instance_files.files[0].path.replace("/", "\\"),
            "ReferencedSOPClassUIDInFile": header["SOPClassUID"],
            "ReferencedSOPInstanceUIDInFile": header["SOPInstanceUID"],
            "ReferencedTransferSyntaxUIDInFile": syntax,
        }
        if record_type == "PRIVATE":
            keys["PrivateRecordUID"] = header["SOPClassUID"]
        if related := text(header, "RelatedGeneralSOPClassUID"):
            keys["ReferencedRelatedGeneralSOPClassUIDInFile"] = related
        instance_files.record = Record.of(keys, text(header, CHARACTER_SET), icon)
        series.instances.append(instance_files)

    def _remember_state(self, file: IO[bytes], syntax: str) -> None:
        """Remember a presentation state for the previews of its images.

        The state is read as it is on the medium, so no preview shows text that de-identification
        has removed.
        """
        with suppress(MalformedDataSet):
            state = PresentationState.read(file, syntax, limits=self._limits)
            for instance in state.frames:
                self._presentation_states.setdefault(instance, []).append(state)

    def _series_of(self, header: Attributes, record_type: str) -> SeriesFiles:
        unique = ("PatientID", "IssuerOfPatientID", "StudyInstanceUID", "SeriesInstanceUID")
        has_patient = record_type not in ROOT_RECORD_TYPES and header.get("SeriesInstanceUID")
        identity = tuple(text(header, keyword) for keyword in unique) if has_patient else ()
        if identity not in self._series:
            character_set = text(header, CHARACTER_SET)
            levels = ("PATIENT", "STUDY", "SERIES") if identity else ()
            parents = [
                Record.of(
                    record_keys(level, header) | {"DirectoryRecordType": level}, character_set
                )
                for level in levels
            ]
            self._series[identity] = SeriesFiles(
                f"{self._folder}/S{len(self._series) + 1:05}", parents
            )
        return self._series[identity]

    def _add_previews(
        self,
        instance_files: InstanceFiles,
        series: SeriesFiles,
        header: Attributes,
        file: IO[bytes],
        syntax: str,
    ) -> Elements:
        """Add the JPEG previews of an image to `instance_files`, and return its icon element."""
        frames = max(integer_value(header, "NumberOfFrames"), 1)
        wants_previews = self._options.previews
        states = self._presentation_states.get(text(header, "SOPInstanceUID"), [])
        pictures = list(
            previews.render_previews(
                file, syntax, frames, states, only_one=not wants_previews, limits=self._limits
            )
        )
        for index, picture in enumerate(pictures if wants_previews and series.parents else ()):
            name = f"{len(series.instances) + 1:06}{index:02}.JPG"
            volume_file = self._spool.add(
                f"{WEB}/{series.folder}/{name}", [previews.as_jpeg(picture)]
            )
            caption = f"Image {text(header, 'InstanceNumber') or len(series.instances) + 1}"
            if frames > 1:
                caption += f", picture {index + 1} of {len(pictures)}, from {frames} frames"
            instance_files.files.append(volume_file)
            instance_files.page_items.append(PageItem(volume_file.path, caption))
        return previews.as_icon(pictures[len(pictures) // 2]) if self._options.icons else {}

    def _add_document(
        self,
        instance_files: InstanceFiles,
        name: str,
        header: Attributes,
        elements: Elements,
        file: IO[bytes],
    ) -> None:
        """Add an encapsulated PDF, or a page for a structured report, to `instance_files`."""
        content = elements[_DOCUMENT].value if _DOCUMENT in elements else None
        is_pdf = text(header, "MIMETypeOfEncapsulatedDocument").lower() == "application/pdf"
        if is_pdf and isinstance(content, bytes | FileSpan):
            volume_file = self._spool.add(f"{DOCUMENTS}/{name}.PDF", read_value(content, file))
            caption = f"{text(header, 'DocumentTitle') or 'Document'} (PDF)"
        elif record_type_of(header) == "SR DOCUMENT":
            volume_file = self._spool.add(f"{WEB}/{name}.HTM", [report_page(header)])
            caption = f"Report {text(header, 'InstanceNumber')}"
        else:
            return
        instance_files.files.append(volume_file)
        instance_files.page_items.append(PageItem(volume_file.path, caption))


def _instance_path(series: SeriesFiles, position: int) -> str:
    return f"{series.folder}/I{position:07}"


def _sort_key(series: SeriesFiles) -> tuple[list[str], int]:
    keys = {keyword: value for record in series.parents for keyword, value in record.keys.items()}
    study = ("PatientID", "IssuerOfPatientID", "StudyDate", "StudyTime", "StudyInstanceUID")
    return [text(keys, keyword) for keyword in study], integer_value(keys, "SeriesNumber")
