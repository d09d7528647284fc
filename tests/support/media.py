"""This module creates file-sets without a hub, and checks them with independent tools."""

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
    """Run a program, and return its output and its error output."""
    command = [need(on_path(name), name), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, errors="replace")
    assert result.returncode == 0 or not check, result.stdout + result.stderr
    return result.stdout + result.stderr


def dciodvfy_errors(path):
    """Return the errors that dciodvfy reports for a file."""
    output = tool("dciodvfy", path, check=False)
    return [line for line in output.splitlines() if line.startswith(("Error", "Abort"))]


def extracted(image, folder):
    """Extract an ISO image into the folder with xorriso, and return the folder."""
    tool("xorriso", "-osirrox", "on", "-indev", image, "-extract", "/", folder)
    tool("chmod", "-R", "u+w", folder)
    return folder


def read_file_set(folder):
    """Return each instance that pydicom finds through the DICOMDIR, by its UID."""
    file_set = FileSet()
    file_set.load(folder / "DICOMDIR", raise_orphans=True)
    found = {each.SOPInstanceUID: each.load() for each in file_set}
    assert len(found) == len(file_set)
    assert all(uid == each.SOPInstanceUID for uid, each in found.items())
    return found


def made_by_dcmtk(folder, instances):
    """Write the instances as a file-set with dcmmkdir, and return the folder."""
    for number, path in enumerate(write(folder / "IMAGES", instances)):
        path.rename(path.with_name(f"IM{number}"))
    dcmtk.run("dcmmkdir", "+r", "+id", folder, "+D", folder / "DICOMDIR", "IMAGES")
    (folder / "README.TXT").write_text("Theirs")
    return folder


def files_in(folder):
    """Return the bytes of each file below the folder, by its relative path."""
    paths = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def planted_in(data, values=PLANTED_VALUES):
    """Return the planted identifiers that occur in the bytes, in ASCII or UTF-16."""
    spellings = (v.encode(coding) for v in values for coding in ("ascii", "utf-16-be"))
    return [each for each in spellings if each.lower() in data.lower()]


def image_with_identifiers(**values):
    """Return an image with identifiers planted in both usual and unusual attributes."""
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


class PreparedExport:
    """This class prepares the volumes of an export, as the media service would."""

    def __init__(self, folder, instances, media=None, **request):
        self.blobs, arrivals = FolderBlobs(folder / "blobs"), ArrivalClock()
        self.copies = [self._store(each, arrivals.now()) for each in instances]
        settings = Settings(deidentification={"secret": SECRET}, media=media or {})
        order = Order(new_id().hex[:12], ExportRequest(**request), "", 0, "")
        preparation = Preparation(order, settings, self.blobs, TextRenderer(None))
        list(preparation.run(self.copies))
        order, self.contents = replace(order, spool=preparation.spool_key), preparation.contents
        self.volumes = [PreparedVolume(order, volume, self.blobs) for volume in preparation.volumes]

    def steps_to(self, folder, number=0):
        """Return the generator that writes a volume into a folder, one step at a time."""
        return self.volumes[number].into_folder(folder, TextRenderer(None))

    def to_folder(self, folder, number=0):
        list(self.steps_to(folder, number))
        return folder

    def to_file(self, path, number=0):
        """Write a volume as an ISO image or a ZIP file, depending on the suffix."""
        volume = self.volumes[number]
        chunks, length = volume.as_iso() if path.suffix == ".iso" else volume.as_zip()
        assert length in (0, path.write_bytes(b"".join(chunks)))
        return path

    def _store(self, source, now):
        data_set = pydicom.dcmread(source) if isinstance(source, Path) else source
        meta = FileMeta(
            data_set.SOPClassUID, data_set.SOPInstanceUID, data_set.file_meta.TransferSyntaxUID
        )
        data = data_set_bytes(source) if isinstance(source, Path) else encoded(source)
        return Intake(self.blobs, meta, now).finish(data).instance
