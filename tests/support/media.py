"""File-sets made without a hub, and the independent tools that check them."""

import subprocess
from dataclasses import replace
from pathlib import Path

import pydicom
from pydicom.fileset import FileSet

from dimsehub.archive.intake import ArrivalClock, Intake
from dimsehub.contracts.calls.media import ExportRequest
from dimsehub.dicom.part10 import FileMeta
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.settings import Settings
from dimsehub.util.ids import new_id
from dimsehub.util.text_images import TextRenderer
from dimsehub_media.orders import Order
from dimsehub_media.preparation import Preparation
from dimsehub_media.prepared_volume import PreparedVolume
from tests.support import dcmtk
from tests.support.instances import data_set_bytes, encoded, instance, write
from tests.support.programs import need, on_path

SECRET = "a-secret-for-the-tests"
PLANTED = "Zzyzx"
PLANTED_VALUES = (PLANTED, "7654321", "19640229", "20170613", "1.2.826.0.1.999")


def tool(name, *arguments, check=True):
    command = [need(on_path(name), name), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, errors="replace")
    assert result.returncode == 0 or not check, result.stdout + result.stderr
    return result.stdout + result.stderr


def errors_in(path):
    said = tool("dciodvfy", path, check=False)
    return [line for line in said.splitlines() if line.startswith(("Error", "Abort"))]


def extracted(image, folder):
    tool("xorriso", "-osirrox", "on", "-indev", image, "-extract", "/", folder)
    tool("chmod", "-R", "u+w", folder)
    return folder


def read_file_set(folder):
    """Each instance that pydicom finds through the DICOMDIR, by its UID."""
    file_set = FileSet()
    file_set.load(folder / "DICOMDIR", raise_orphans=True)
    found = {each.SOPInstanceUID: each.load() for each in file_set}
    assert len(found) == len(file_set)
    assert all(uid == each.SOPInstanceUID for uid, each in found.items())
    return found


def made_by_dcmtk(folder, instances):
    for number, path in enumerate(write(folder / "IMAGES", instances)):
        path.rename(path.with_name(f"IM{number}"))
    dcmtk.run("dcmmkdir", "+r", "+id", folder, "+D", folder / "DICOMDIR", "IMAGES")
    (folder / "README.TXT").write_text("Theirs")
    return folder


def files_in(folder):
    paths = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def planted_in(data, values=PLANTED_VALUES):
    spellings = (v.encode(coding) for v in values for coding in ("ascii", "utf-16-be"))
    return [each for each in spellings if each.lower() in data.lower()]


def identified(**values):
    """An image with identifiers planted where the standard expects them, and where it does not."""
    person = {"PersonName": f"{PLANTED}^Deep", "Date": "20170613", "UID": "1.2.826.0.1.999.9"}
    request = {"RequestedProcedureID": "7654321", "ContentSequence": [person]}
    source = {
        "ReferencedSOPClassUID": pydicom.uid.CTImageStorage,
        "ReferencedSOPInstanceUID": "1.2.826.0.1.999.4",
        "PurposeOfReferenceCodeSequence": [{"CodeMeaning": "Localizer", "OperatorsName": PLANTED}],
    }
    planted = {
        "PatientName": f"{PLANTED}^Zoe",
        "PatientID": "7654321",
        "PatientBirthDate": "19640229",
        "PatientSex": "F",
        "StudyDate": "20170613",
        "AccessionNumber": "A7654321",
        "StudyInstanceUID": "1.2.826.0.1.999.1",
        "SeriesInstanceUID": "1.2.826.0.1.999.2",
        "SOPInstanceUID": "1.2.826.0.1.999.3",
        "InstitutionName": f"{PLANTED} Clinic",
        "StationName": PLANTED,
        "StudyDescription": f"Head of {PLANTED}",
        "SeriesDescription": f"{PLANTED} axial",
        "ManufacturerModelName": f"for {PLANTED}, Zoe",
        "RequestAttributesSequence": [request],
        "SourceImageSequence": [source],
    }
    made = instance(**planted | values)
    made.private_block(0x29, "VENDOR", create=True).add_new(1, "LO", PLANTED)
    made.add_new(0x60003000, "OW", PLANTED.encode() + b" ")
    return made


class Mastered:
    def __init__(self, folder, instances, media=None, **wish):
        self.blobs, arrivals = FolderBlobs(folder / "blobs"), ArrivalClock()
        self.copies = [self._keep(each, arrivals.now()) for each in instances]
        settings = Settings(deidentification={"secret": SECRET}, media=media or {})
        order = Order(new_id().hex[:12], ExportRequest(**wish), "", 0, "")
        work = Preparation(order, settings, self.blobs, TextRenderer(None))
        list(work.run(self.copies))
        order, self.contents = replace(order, spool=work.spool_key), work.contents
        self.volumes = [PreparedVolume(order, volume, self.blobs) for volume in work.volumes]

    def steps_to(self, folder, number=0):
        return self.volumes[number].into_folder(folder, TextRenderer(None))

    def to_folder(self, folder, number=0):
        list(self.steps_to(folder, number))
        return folder

    def to_file(self, path, number=0):
        volume = self.volumes[number]
        chunks, length = volume.as_iso() if path.suffix == ".iso" else volume.as_zip()
        assert length in (0, path.write_bytes(b"".join(chunks)))
        return path

    def _keep(self, given, now):
        made = pydicom.dcmread(given) if isinstance(given, Path) else given
        meta = FileMeta(made.SOPClassUID, made.SOPInstanceUID, made.file_meta.TransferSyntaxUID)
        data = data_set_bytes(given) if isinstance(given, Path) else encoded(given)
        return Intake(self.blobs, meta, now).finish(data).instance
