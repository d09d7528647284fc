"""Make all of an order's volumes, so that their size is known before anything is written."""

import os
import re
from collections.abc import Generator
from contextlib import closing
from datetime import datetime
from functools import partial
from pathlib import Path

import structlog

from dimsehub.contracts.calls.media import Contents, Cover, LeftOut, VolumeView
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.deidentification import Deidentifier, Withheld
from dimsehub.dicom.display import PRESENTATION_CLASS
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import OUR_IMPLEMENTATION
from dimsehub.errors import DimsehubError, Unavailable, UsageError, describe
from dimsehub.platform.ports.blobs import BlobStore, new_blob_key
from dimsehub.settings import Settings
from dimsehub.util.text_images import Lettering
from dimsehub_media.filesets.mastering import Master, Series
from dimsehub_media.filesets.members import Member, Spool
from dimsehub_media.filesets.pages import VIEWER, patient_line
from dimsehub_media.filesets.volumes import Volume, assembled, spanned
from dimsehub_media.orders import SPOOL_FOLDER, Order

log = structlog.get_logger()

_ON_A_DISC = re.compile(r"([^*:;?\\/\x00-\x1f]{1,64}/){0,6}[^*:;?\\/\x00-\x1f]{1,64}")  # Joliet


class Preparation:
    def __init__(
        self,
        order: Order,
        settings: Settings,
        blobs: BlobStore,
        lettering: Lettering,
        implementation: tuple[str, str] = OUR_IMPLEMENTATION,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        """`implementation` is what each DICOMDIR names as its writer."""
        self._implementation = implementation
        self._limits = limits
        self._order, self._settings, self._blobs = order, settings, blobs
        self._wish, self._lettering = order.wish, lettering
        self.contents, self.volumes, self.spool_key = Contents(), list[Volume](), ""

    def steps(self, copies: list[Copy]) -> Generator[int]:
        """Yields percentages. Blocks."""
        order, wish, site = self._order, self._wish, self._settings.deidentification
        privacy, pseudonym = wish.deidentify, wish.pseudonym or ""
        deidentifier = (
            Deidentifier(privacy, site, pseudonym, limits=self._limits) if privacy else None
        )
        with closing(self._blobs.draft()) as draft:
            spool = Spool(draft)
            viewer = _viewer(self._settings.media.viewer, spool) if wish.viewer else []
            folder = order.id[:8].upper()
            master = Master(
                self._blobs, spool, folder, wish, order.profile, deidentifier, self._limits
            )
            states_first = sorted(copies, key=lambda copy: copy.sop_class_uid != PRESENTATION_CLASS)
            for done, copy in enumerate(states_first):
                self._add(master, copy)
                yield 100 * done // len(copies)
            if not (series := master.finish()):
                why = self.contents.left_out[0].reason if self.contents.left_out else ""
                raise DimsehubError(f"Nothing is left for the medium. {why or 'It was deleted.'}")
            self._share_out(series, viewer, spool)
            if not wish.dry_run:
                draft.keep(key := new_blob_key(SPOOL_FOLDER))
                self.spool_key = key

    def leave_out(self, uid: str, reason: str, *, is_fault: bool = True) -> None:
        reason = reason.rstrip(".") + "."
        self.contents.left_out.append(
            LeftOut(sop_instance_uid=uid, reason=reason, is_fault=is_fault)
        )

    def _add(self, master: Master, copy: Copy) -> None:
        try:
            master.add(copy)
        except Unavailable:
            raise
        except Exception as error:  # one odd instance must not cost the patient the disc
            if not isinstance(error, DimsehubError):
                log.exception("instance left out", sop_instance_uid=copy.sop_instance_uid)
            is_fault = not isinstance(error, Withheld)
            self.leave_out(copy.sop_instance_uid, describe(error), is_fault=is_fault)

    def _share_out(self, series: list[Series], viewer: list[Member], spool: Spool) -> None:
        wish, profile, site = self._wish, self._order.profile, self._settings.media
        shares = spanned(series, wish.capacity or profile.capacity, viewer)
        is_named = not wish.deidentify or wish.deidentify.level == "low"
        is_named |= bool(wish.deidentify and "institution" in wish.deidentify.retain)
        for number, share in enumerate(shares, 1):
            cover = Cover(
                institution=site.institution if is_named else "",
                contact=site.contact if is_named else "",
                created=datetime.now().astimezone().date(),
                volume=number,
                volumes=len(shares),
                profile=profile.name,
                deidentified=wish.deidentify.level if wish.deidentify else "",
                left_out=len(self.contents.left_out),
            )
            name = f"{self._order.id.upper()}_{number}"[-16:]
            self.volumes.append(
                made := assembled(
                    share, name, cover, viewer, spool, self._lettering, self._implementation
                )
            )
            view = VolumeView(
                number=number,
                file_set_id=name,
                instances=sum(len(each.items) for each in share),
                size=sum(member.size for member in made.members),
                size_on_disc=made.size_on_disc,
            )
            self.contents.volumes.append(view)
        patients = (patient_line(each.lineage[0].keys) for each in series if each.lineage)
        self.contents.patients = list(dict.fromkeys(patients))


def _viewer(folder: Path | None, spool: Spool) -> list[Member]:
    if not (folder and (folder := folder.expanduser()).is_dir()):
        raise UsageError("Set `media.viewer` to the folder that holds the viewer.")
    members = []
    for path in sorted(Path(top, name) for top, _, names in os.walk(folder) for name in names):
        name = str(path.relative_to(folder))
        if not _ON_A_DISC.fullmatch(name):
            raise UsageError(f"The viewer's {name!r} is too long, too deep or too odd for a disc.")
        try:
            with path.open("rb") as file:
                members.append(
                    spool.add(f"{VIEWER}/{name}", iter(partial(file.read, 1 << 20), b""))
                )
        except OSError as error:
            raise UsageError(f"Cannot read {path}: {describe(error)}.") from None
    return members
