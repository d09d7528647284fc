"""A print in its study: a Secondary Capture of each film, or one Encapsulated PDF."""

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
from dimsehub_print.darkroom import Darkroom
from dimsehub_print.outputs.base import Output
from dimsehub_print.rendering.raster import pixel_module, rasterise
from dimsehub_print.spooler import Print, Progress, Spooler

_OF_THE_STUDY = (
    *("PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex"),
    *(
        "StudyDate",
        "StudyTime",
        "StudyID",
        "AccessionNumber",
        "ReferringPhysicianName",
        "StudyDescription",
    ),
)


async def study_of(storage: Calls, uid: str, patient_id: str | None) -> Attributes:
    query = Query(
        level=Level.STUDY,
        keys={**dict.fromkeys(_OF_THE_STUDY, ""), "StudyInstanceUID": uid},
        patient_id=patient_id,
    )
    found = await all_matches(storage, query)
    if len(found) > 1:
        raise UsageError(f"Several patients have the UID {uid}. Name one with --patient-id.")
    if not found:
        who = "The hub" if patient_id is None else "That patient"
        raise UsageError(
            f"{who} has no study with the UID {uid}. `dimsehub find` lists the studies."
        )
    return found[0]


class ToArchive(Output):
    """Its UIDs and its bytes are the same each time, so a second run stores nothing new."""

    def __init__(self, spooler: Spooler, darkroom: Darkroom, ports: Ports) -> None:
        super().__init__(spooler, darkroom)
        self._storage, self._log = ports.calls("storage"), ports.log()

    async def run(self, job: Job) -> None:
        found = await self.spooler.print_of(job)
        study = await study_of(self._storage, job.details["study"], job.details.get("patient"))
        place = (job.details[key] for key in ("study", "form", "patient") if key in job.details)
        series = uids.derived_uid("film", found.id, *place)
        header = study | _series(found) | {"SeriesInstanceUID": series}
        if job.details["form"] == "pdf":
            makers = [partial(self._document, found, header)]
        else:
            makers = [
                partial(self._image, found, header, n) for n in range(len(found.content.films))
            ]
        for make in makers:
            event = InstanceReceived(
                correlation_id=job.details["study"],
                instance=await self.darkroom.run(make),
                calling_ae=self._title,
                called_ae=self._title,
            )
            await self._log.append([event.to_record()])
        await self.spooler.note(
            job, Progress(0, "", [f"It is series {series} of study {job.details['study']}."])
        )

    @property
    def _title(self) -> str:
        return self.spooler.source.current.dicom.ae_title

    def _image(self, found: Print, header: Attributes, index: int) -> Copy:
        film = found.content.films[index]
        page, spacing = self.darkroom.page(found.content, film), f"{MM_PER_INCH / film.dpi:.6f}"
        pixels = rasterise(page, 12, in_colour=page.is_colour)
        own = pixel_module(pixels, 8 if page.is_colour else 12) | {
            "Modality": "OT",
            "ImageType": "DERIVED\\SECONDARY",
            "PatientOrientation": "",
            "Laterality": "",
            "NominalScannedPixelSpacing": f"{spacing}\\{spacing}",
        }
        if not page.is_colour:
            own |= {"WindowCenter": "2048", "WindowWidth": "4096"}
        data = {PIXEL_DATA: Element("OB" if page.is_colour else "OW", pixels.tobytes())}
        return self._keep(SecondaryCaptureImageStorage, header | own, index + 1, data)

    def _document(self, found: Print, header: Attributes) -> Copy:
        with self.darkroom.pdf_file(found.content) as file:
            length = file.seek(0, io.SEEK_END)
            own: Attributes = {
                "Modality": "DOC",
                "DocumentTitle": "Film",
                "AcquisitionDateTime": "",
            }
            own |= {
                "MIMETypeOfEncapsulatedDocument": "application/pdf",
                "ConceptNameCodeSequence": [],
            }
            own["EncapsulatedDocumentLength"] = str(length)
            data = {tag_of("EncapsulatedDocument"): Element("OB", Span(0, length))}
            return self._keep(EncapsulatedPDFStorage, header | own, 1, data, file)

    def _keep(
        self,
        sop_class: str,
        header: Attributes,
        number: int,
        data: Elements,
        source: IO[bytes] | None = None,
    ) -> Copy:
        uid = uids.derived_uid(text(header, "SeriesInstanceUID"), str(number))
        header = header | {
            "SOPClassUID": sop_class,
            "SOPInstanceUID": uid,
            "InstanceNumber": str(number),
        }
        stored_set = text(header, CHARACTER_SET)
        del header[CHARACTER_SET]
        pieces = Writer(Layout.of(uids.EXPLICIT), source=source).data_set(
            to_elements(header, [stored_set]) | data
        )
        meta = FileMeta(sop_class, uid, uids.EXPLICIT, self._title, self._title)
        return keep_instance(self.darkroom.blobs, key_prefix(datetime.now(UTC)), meta, pieces)


def _series(found: Print) -> Attributes:
    printed = datetime.fromtimestamp(found.created_at).astimezone()
    return {
        "SeriesNumber": "9000",
        "SeriesDescription": f"Film from {found.peer}" if found.peer else "Film",
        "ContentDate": f"{printed:%Y%m%d}",
        "ContentTime": f"{printed:%H%M%S}",
        "ConversionType": "WSD",
        "BurnedInAnnotation": "YES",
        "Manufacturer": "dimsehub",
        "SoftwareVersions": __version__,
    }
