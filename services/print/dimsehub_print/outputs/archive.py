"""This output stores a print in a study, as Secondary Capture images or as an Encapsulated PDF."""

import io
from datetime import UTC, datetime
from functools import partial
from typing import IO

from pydicom.uid import EncapsulatedPDFStorage, SecondaryCaptureImageStorage

from dimsehub import __version__
from dimsehub.archive.blob_names import key_prefix
from dimsehub.archive.created_instances import keep_instance
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import Query
from dimsehub.contracts.calls.storage_client import all_matches
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom import uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text, to_elements
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, Layout, Span, tag_of
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.printing.formats import MM_PER_INCH
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.writer import Writer
from dimsehub.errors import UsageError
from dimsehub.events import InstanceReceived
from dimsehub.platform.jobs import Job
from dimsehub.platform.ports import Ports
from dimsehub_print.outputs.base import OutputHandler
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.rendering.raster import pixel_module, rasterise
from dimsehub_print.spooler import JobProgress, Print, Spooler

# The new instances copy these attributes from their study.
_STUDY_KEYWORDS = (
    "PatientName",
    "PatientID",
    "IssuerOfPatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "StudyDescription",
)
_GREY_BITS = 12


async def find_study(storage: Calls, uid: str, patient_id: str | None) -> Attributes:
    """Return the attributes of a study. Raise `UsageError` unless exactly one study matches."""
    query = Query(
        level=Level.STUDY,
        keys={**dict.fromkeys(_STUDY_KEYWORDS, ""), "StudyInstanceUID": uid},
        patient_id=patient_id,
    )
    matches = await all_matches(storage, query)
    if len(matches) > 1:
        raise UsageError(f"Several patients have the UID {uid}. Name one with --patient-id.")
    if not matches:
        owner = "The hub" if patient_id is None else "That patient"
        raise UsageError(
            f"{owner} has no study with the UID {uid}. `dimsehub find` lists the studies."
        )
    return matches[0]


class ArchiveOutput(OutputHandler):
    """This handler creates a series from a print, and publishes its instances as received.

    Every run of a job produces the same UIDs and the same bytes, so a retry stores nothing new.
    """

    def __init__(self, spooler: Spooler, render_pool: RenderPool, ports: Ports) -> None:
        super().__init__(spooler, render_pool)
        self._storage = ports.calls("storage")
        self._event_log = ports.log()

    async def run(self, job: Job) -> None:
        print_ = await self.spooler.load_print(job)
        study_uid = job.details["study"]
        # A job that an earlier release queued has no "patient".
        study = await find_study(self._storage, study_uid, job.details.get("patient"))
        target = [job.details[key] for key in ("study", "form", "patient") if key in job.details]
        series_uid = uids.derived_uid("film", print_.id, *target)
        header = study | _series_attributes(print_) | {"SeriesInstanceUID": series_uid}
        if job.details["form"] == "pdf":
            writers = [partial(self._write_pdf, print_, header)]
        else:
            film_indexes = range(len(print_.content.films))
            writers = [partial(self._write_image, print_, header, index) for index in film_indexes]
        for write in writers:
            event = InstanceReceived(
                correlation_id=study_uid,
                instance=await self.render_pool.run(write),
                calling_ae=self._ae_title,
                called_ae=self._ae_title,
            )
            await self._event_log.append([event.to_record()])
        note = f"The print is stored as series {series_uid} of study {study_uid}."
        await self.spooler.save_progress(job, JobProgress(notes=[note]))

    @property
    def _ae_title(self) -> str:
        return self.spooler.source.current.dicom.ae_title

    def _write_image(self, print_: Print, header: Attributes, film_index: int) -> Copy:
        film = print_.content.films[film_index]
        page = self.render_pool.page(print_.content, film)
        spacing = f"{MM_PER_INCH / film.dpi:.6f}"
        pixels = rasterise(page, _GREY_BITS, in_colour=page.is_colour)
        header = header | pixel_module(pixels, 8 if page.is_colour else _GREY_BITS)
        header |= {
            "Modality": "OT",
            "ImageType": "DERIVED\\SECONDARY",
            "PatientOrientation": "",
            "Laterality": "",
            "NominalScannedPixelSpacing": f"{spacing}\\{spacing}",
        }
        if not page.is_colour:
            header |= {"WindowCenter": "2048", "WindowWidth": "4096"}
        bulk_data = {PIXEL_DATA: Element("OB" if page.is_colour else "OW", pixels.tobytes())}
        return self._write_instance(SecondaryCaptureImageStorage, header, film_index + 1, bulk_data)

    def _write_pdf(self, print_: Print, header: Attributes) -> Copy:
        with self.render_pool.pdf_file(print_.content) as file:
            length = file.seek(0, io.SEEK_END)
            document: Attributes = {
                "Modality": "DOC",
                "DocumentTitle": "Film",
                "AcquisitionDateTime": "",
                "MIMETypeOfEncapsulatedDocument": "application/pdf",
                "ConceptNameCodeSequence": [],
                "EncapsulatedDocumentLength": str(length),
            }
            bulk_data = {tag_of("EncapsulatedDocument"): Element("OB", Span(0, length))}
            header = header | document
            return self._write_instance(EncapsulatedPDFStorage, header, 1, bulk_data, file)

    def _write_instance(
        self,
        sop_class: str,
        header: Attributes,
        instance_number: int,
        bulk_data: Elements,
        source: IO[bytes] | None = None,
    ) -> Copy:
        """Write an instance to the blob store. A span in `bulk_data` is read from `source`."""
        uid = uids.derived_uid(text(header, "SeriesInstanceUID"), str(instance_number))
        header = header | {
            "SOPClassUID": sop_class,
            "SOPInstanceUID": uid,
            "InstanceNumber": str(instance_number),
        }
        study_character_set = text(header, CHARACTER_SET)
        del header[CHARACTER_SET]
        elements = to_elements(header, [study_character_set]) | bulk_data
        encoded = Writer(Layout.of(uids.EXPLICIT), source=source).data_set(elements)
        meta = FileMeta(sop_class, uid, uids.EXPLICIT, self._ae_title, self._ae_title)
        return keep_instance(self.render_pool.blobs, key_prefix(datetime.now(UTC)), meta, encoded)


def _series_attributes(print_: Print) -> Attributes:
    printed = datetime.fromtimestamp(print_.created_at).astimezone()
    return {
        "SeriesNumber": "9000",
        "SeriesDescription": f"Film from {print_.peer}" if print_.peer else "Film",
        "ContentDate": f"{printed:%Y%m%d}",
        "ContentTime": f"{printed:%H%M%S}",
        "ConversionType": "WSD",
        "BurnedInAnnotation": "YES",
        "Manufacturer": "dimsehub",
        "SoftwareVersions": __version__,
    }
