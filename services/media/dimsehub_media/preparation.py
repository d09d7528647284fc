"""This module builds all volumes of an order, so their sizes are known before any is written."""

import os
import re
from collections.abc import Generator
from contextlib import closing
from datetime import datetime
from functools import partial
from pathlib import Path

import structlog

from dimsehub.contracts.calls.media import MediaContents, OmittedInstance, VolumeLabel, VolumeView
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.deidentification import Deidentifier, Withheld
from dimsehub.dicom.display import PRESENTATION_CLASS
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import OUR_IMPLEMENTATION
from dimsehub.errors import DimsehubError, Unavailable, UsageError, describe
from dimsehub.platform.ports.blobs import BlobStore, new_blob_key
from dimsehub.settings import Settings
from dimsehub.util.text_images import TextRenderer
from dimsehub_media.filesets.builder import FileSetBuilder, NewIdentity, SeriesFiles
from dimsehub_media.filesets.pages import VIEWER, patient_line
from dimsehub_media.filesets.volume_files import Spool, VolumeFile
from dimsehub_media.filesets.volumes import Volume, assemble_volume, split_into_volumes
from dimsehub_media.orders import SPOOL_FOLDER, Order

log = structlog.get_logger()

# Joliet allows names of 64 characters without these special ones. The depth is limited too.
_JOLIET_PATH = re.compile(r"([^*:;?\\/\x00-\x1f]{1,64}/){0,6}[^*:;?\\/\x00-\x1f]{1,64}")


class Preparation:
    """A Preparation builds the volumes of one order.

    After `run` has finished, the results are in `contents`, `volumes` and `spool_key`.
    """

    def __init__(
        self,
        order: Order,
        settings: Settings,
        blobs: BlobStore,
        text_renderer: TextRenderer,
        implementation: tuple[str, str] = OUR_IMPLEMENTATION,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        """`implementation` is the class UID and version name that each DICOMDIR gets."""
        self._implementation = implementation
        self._order = order
        self._export = order.export
        self._settings = settings
        self._blobs = blobs
        self._limits = limits
        self._text_renderer = text_renderer
        self.contents = MediaContents()
        self.volumes: list[Volume] = []
        self.spool_key = ""
        self.new_identities: dict[str, NewIdentity] = {}

    def run(self, versions: list[StoredVersion]) -> Generator[int]:
        """Build the volumes from the stored versions, and yield percentages. Does blocking I/O."""
        order = self._order
        export = order.export
        deidentifier = None
        if export.deidentify:
            deidentifier = Deidentifier(
                export.deidentify,
                self._settings.deidentification,
                export.pseudonym or "",
                limits=self._limits,
            )
        with closing(self._blobs.draft()) as draft:
            spool = Spool(draft)
            viewer = _add_viewer(self._settings.media.viewer, spool) if export.viewer else []
            folder = order.id[:8].upper()
            builder = FileSetBuilder(
                self._blobs, spool, folder, export, order.profile, deidentifier, self._limits
            )
            states_first = sorted(
                versions, key=lambda version: version.sop_class_uid != PRESENTATION_CLASS
            )
            for done, version in enumerate(states_first):
                self._add(builder, version)
                yield 100 * done // len(versions)
            series = builder.finish()
            self.new_identities = builder.new_identities
            if not series:
                left_out = self.contents.left_out
                reason = left_out[0].reason if left_out else "The instances were deleted."
                raise DimsehubError(f"Nothing is left for the medium. {reason}")
            self._build_volumes(series, viewer, spool)
            if not export.dry_run:
                key = new_blob_key(SPOOL_FOLDER)
                draft.keep(key)
                self.spool_key = key

    def leave_out(self, uid: str, reason: str, *, is_fault: bool = True) -> None:
        """Record an omitted instance. `is_fault` is false if it was omitted on purpose."""
        reason = reason.rstrip(".") + "."
        self.contents.left_out.append(
            OmittedInstance(sop_instance_uid=uid, reason=reason, is_fault=is_fault)
        )

    def _add(self, builder: FileSetBuilder, version: StoredVersion) -> None:
        try:
            builder.add(version)
        except Unavailable:
            raise
        except Exception as error:  # one unusual instance must not prevent the whole disc
            if not isinstance(error, DimsehubError):
                log.exception("instance left out", sop_instance_uid=version.sop_instance_uid)
            is_fault = not isinstance(error, Withheld)
            self.leave_out(version.sop_instance_uid, describe(error), is_fault=is_fault)

    def _build_volumes(
        self, series: list[SeriesFiles], viewer: list[VolumeFile], spool: Spool
    ) -> None:
        export = self._export
        profile = self._order.profile
        site = self._settings.media
        series_by_volume = split_into_volumes(series, export.capacity or profile.capacity, viewer)
        privacy = export.deidentify
        names_institution = not privacy or privacy.level == "low" or "institution" in privacy.retain
        for number, volume_series in enumerate(series_by_volume, 1):
            cover = VolumeLabel(
                institution=site.institution if names_institution else "",
                contact=site.contact if names_institution else "",
                created=datetime.now().astimezone().date(),
                volume=number,
                volumes=len(series_by_volume),
                profile=profile.name,
                deidentified=export.deidentify.level if export.deidentify else "",
                left_out=len(self.contents.left_out),
            )
            name = f"{self._order.id.upper()}_{number}"[-16:]
            volume = assemble_volume(
                volume_series, name, cover, viewer, spool, self._text_renderer, self._implementation
            )
            self.volumes.append(volume)
            view = VolumeView(
                number=number,
                file_set_id=name,
                instances=sum(len(each.instances) for each in volume_series),
                size=sum(volume_file.size for volume_file in volume.files),
                size_on_disc=volume.size_on_disc,
            )
            self.contents.volumes.append(view)
        patients = (patient_line(each.parents[0].keys) for each in series if each.parents)
        self.contents.patients = list(dict.fromkeys(patients))


def _add_viewer(folder: Path | None, spool: Spool) -> list[VolumeFile]:
    """Copy the files of the viewer into the spool."""
    folder = folder.expanduser() if folder else None
    if not (folder and folder.is_dir()):
        raise UsageError("Set `media.viewer` to the folder that holds the viewer.")
    files = []
    for path in sorted(Path(top, name) for top, _, names in os.walk(folder) for name in names):
        name = str(path.relative_to(folder))
        if not _JOLIET_PATH.fullmatch(name):
            raise UsageError(
                f"The viewer's file {name!r} cannot go on a disc. Its name is too long, too "
                "deeply nested or has a forbidden character."
            )
        try:
            with path.open("rb") as file:
                files.append(spool.add(f"{VIEWER}/{name}", iter(partial(file.read, 1 << 20), b"")))
        except OSError as error:
            raise UsageError(f"Cannot read {path}: {describe(error)}.") from None
    return files
