"""These tests check each device's objects against its statement, the standard and each other."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.pixels import apply_modality_lut

from tests.support import dcmtk
from tests.support.emulated_exams import DEVICES, EmulatedExam, FindScp, worklist_item
from tests.support.media import dciodvfy_errors
from tests.support.workflow import Ris

# For each device: the tables of each IOD, and what each table marks as always present.
TABLES = json.loads((Path(__file__).parents[1] / "data" / "device_objects.json").read_text())
WORKSTATION = "veradius-workstation"
CLASSES = {
    uid.XRayAngiographicImageStorage: "XA",
    uid.XRayRadiofluoroscopicImageStorage: "RF",
    uid.ComputedRadiographyImageStorage: "CR",
    uid.DigitalXRayImageStorageForPresentation: "DX",
    uid.DigitalXRayImageStorageForProcessing: "DX",
    uid.SecondaryCaptureImageStorage: "SC",
    uid.CTImageStorage: "CT",
    uid.PositronEmissionTomographyImageStorage: "PET",
    uid.XRayRadiationDoseSRStorage: "dose",
    uid.RadiopharmaceuticalRadiationDoseSRStorage: "tracer dose",
    uid.EnhancedSRStorage: "Enhanced SR",
    uid.ComprehensiveSRStorage: "Comprehensive SR",
    uid.RawDataStorage: "raw",
    uid.SpatialRegistrationStorage: "REG",
    uid.SurfaceSegmentationStorage: "SEG",
    uid.EncapsulatedPDFStorage: "PDF",
    uid.GrayscaleSoftcopyPresentationStateStorage: "PR",
}
# What dciodvfy reports, and the statement declares.
DECLARED = {
    "artis": "",
    "duet": "PerformedProtocolCodeSequence BurnedInAnnotation",  # T39, T42
    "luminos": """ReferencedStudySequence ImageType
        PatientOrientation PresentationLUTShape PixelIntensityRelationship""",  # Annex A
    "petsyngo": "PatientPosition LowRRValue HighRRValue NominalMaxEnergy NominalMinEnergy",
    "veradius": "ReferencedStudySequence ImageType",  # T68, T70
    WORKSTATION: "",
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Return every kind of object that a device can make for an order."""

    @cache
    def objects(device):
        folder = tmp_path_factory.mktemp(device)
        if device == WORKSTATION:
            images = [Path(each.filename) for each in objects("veradius")]
            return EmulatedExam(folder, device, only=(), exam="all", images=images).play().objects()
        modality = {"petsyngo": "PT", "duet": "RF"}.get(device, "XA")
        codes = [{"CodeValue": "1", "CodingSchemeDesignator": "99T", "CodeMeaning": "Test"}]
        order = worklist_item({"Modality": modality}, PatientBirthDate="19700101", PatientSex="F")
        order.update(
            worklist_item(AccessionNumber="A1", RequestedProcedureCodeSequence=codes).group_dataset(
                0x32
            )
        )
        order.AccessionNumber = "A1"
        with FindScp(lambda _: [order]) as ris:
            run = EmulatedExam(folder, device, ris, ["worklist"], exam="all").play()
        assert run.report.passed
        return run.objects()

    return objects


def iods_of(found):
    kind, image_type = CLASSES[found.SOPClassUID], list(found.get("ImageType", ()))
    if "EXAM PROTOCOL" in image_type:
        return ["Exam Protocol"]
    more = {
        "multi-frame": "NumberOfFrames" in found,
        "unprocessed": image_type[:1] == ["ORIGINAL"],
        "DSA": found.get("PixelIntensityRelationship") == "LOG",
        "ECG": "ECG" in found.get("SeriesDescription", "") and image_type[0] == "ORIGINAL",
        "multi-energy": "VMI" in image_type,
        "gated": "GATED" in found.get("SeriesType", ()),
    }
    return [kind, *(f"{kind} {name}" for name, applies in more.items() if applies)]


def element(data_set, key):
    if private := re.fullmatch(r"(\w{4}) (.+) (\w\w) (\w\w)", key):
        group, creator, number, _ = private.groups()
        if creator not in data_set.private_creators(int(group, 16)):
            return None
        key = data_set.private_block(int(group, 16), creator).get_tag(int(number, 16))
    return data_set.get(pydicom.tag.Tag(key.replace(",", "") if isinstance(key, str) else key))


def unmet(data_set, path, need):
    """Find the unmet rows. A row within a sequence applies to each of its items."""
    found = element(data_set, path[0])
    if path[1:]:
        return any(unmet(each, path[1:], need) for each in (found.value if found else ()))
    if found is None:
        return True
    if path[0][0].isdigit() and " " in path[0] and path[0][-2:] != found.VR:
        return True
    value = "\\".join(map(str, found.value)) if found.VM > 1 else str(found.value)
    met = {"present": True, "empty": found.is_empty, "value": not found.is_empty}
    return not met.get(need, need == f"={value}")


def is_excused(found, keyword):
    """Return whether a remark in the statement excuses the attribute."""
    image_type = " ".join(found.get("ImageType", ()))
    excused = {
        "3D ACQ" in image_type: "0021 SIEMENS SMS-AX  ACQ 1.0 28 SQ",
        "LLD_ORTHO"
        in image_type: "AcquisitionNumber AcquisitionDate AcquisitionTime DeviationIndex",
    }.get(True, "")
    if found.get("PresentationIntentType") == "FOR PROCESSING":
        excused = "WindowCenter WindowWidth PresentationLUTShape 09 SL 0A SL"
    excused += " ReferencedImageSequence" * ("LOCALIZER" in image_type)
    excused += " DateOfLastCalibration TimeOfLastCalibration" * ("DocumentTitle" in found)
    return keyword in excused


@pytest.mark.parametrize("device", TABLES)
def test_objects_have_every_attribute_that_the_statement_always_has(made, device):
    stated, missing, checked = TABLES[device], set(), set()

    for found in made(device):
        for iod in (each for each in iods_of(found) if each in stated["iods"]):
            for table in stated["iods"][iod].split():
                for key, need in stated["tables"][table].items():
                    checked.add((table, key))
                    if unmet(found, key.split(" > "), need) and not is_excused(found, key):
                        missing.add(f"{iod}, table {table}: {key} ({need})")

    assert sorted(missing) == []
    assert len(checked) == sum(map(len, stated["tables"].values()))


@pytest.mark.parametrize("device", TABLES)
def test_dciodvfy_finds_only_the_declared_deviations(made, device):
    one_of_each = {(e.SeriesInstanceUID, str(e.get("ImageType"))): e for e in made(device)}

    errors = {
        line.replace(" ", "") for e in one_of_each.values() for line in dciodvfy_errors(e.filename)
    }

    declared = DECLARED[device].split()
    assert [line for line in errors if not any(f"<{each}>" in line for each in declared)] == []
    assert [each for each in declared if not any(f"<{each}>" in line for line in errors)] == []


def test_each_device_makes_each_of_its_classes_and_image_types(made):
    classes = {device: len({each.SOPClassUID for each in made(device)}) for device in TABLES}
    types = {" ".join(each.ImageType) for each in made("luminos") if "ImageType" in each}
    suffixes = [each.SOPInstanceUID.split(".")[3:] for each in made("artis")]

    assert classes == dict(zip(TABLES, (3, 5, 5, 2, 2, 11), strict=True))
    assert len(types) == 12  # DFR single and DFR series share one
    assert sorted(filter(None, suffixes)) == [["4"], ["4"], ["5"], ["6"]]
    assert {each.get("ContentLabel") for each in made(WORKSTATION)} > {"NEW AT IMPORT"}


def items_of(container, code):
    for child in container.get("ContentSequence", []):
        if child.ConceptNameCodeSequence[0].CodeValue == code:
            yield child
        yield from items_of(child, code)


def numbers(container, code):
    return [float(i.MeasuredValueSequence[0].NumericValue) for i in items_of(container, code)]


def dose_report(objects):
    (report,) = (each for each in objects if each.SOPClassUID == uid.XRayRadiationDoseSRStorage)
    return report


@pytest.mark.parametrize("device", ["artis", "duet", "luminos"])
def test_a_dose_reports_totals_agree_with_its_events_the_images_and_the_mpps(device, tmp_path):
    with Ris() as ris:
        objects = EmulatedExam(tmp_path, device, ris, ["mpps"], exam="all").play().objects()

    report, step = dose_report(objects), ris.messages[-1][1]
    images = {each.SOPInstanceUID: each for each in objects}
    for event in (events := list(items_of(report, "113706"))):
        (shown,) = items_of(event, "113795")
        image = images[shown.ReferencedSOPSequence[0].ReferencedSOPInstanceUID]
        assert image.IrradiationEventUID == next(items_of(event, "113769")).UID
        assert numbers(event, "113733") == [image.KVP]
        assert numbers(event, "113768") == [image.get("NumberOfFrames", 1)]
        if "ImageAndFluoroscopyAreaDoseProduct" in image:
            product = image.ImageAndFluoroscopyAreaDoseProduct / 1e5
            assert numbers(event, "122130") == [pytest.approx(product)]
        if device == "artis":
            angles = [image.PositionerPrimaryAngle, image.PositionerSecondaryAngle]
            assert numbers(event, "112011") + numbers(event, "112012") == angles
    total = sum(numbers(report, "113722"))
    assert total == pytest.approx(sum(numbers(report, "122130"))) and total > 0
    assert step.TotalTimeOfFluoroscopy == round(sum(numbers(report, "113730")))
    assert step.TotalNumberOfExposures == len(events) - len(list(items_of(report, "113732")))
    if device != "duet":
        assert step.ImageAndFluoroscopyAreaDoseProduct == pytest.approx(total * 1e5)
    assert "Dose Report" in dcmtk.run("dsrdump", report.filename).stdout


@pytest.mark.parametrize("device", [each for each in TABLES if "concepts" in TABLES[each]])
def test_reports_have_every_concept_that_the_statement_always_has(made, device):
    def plain(name):
        return re.sub(r"\W|time$", "", name.lower())  # Calibration Date has become DateTime

    for iod, stated in TABLES[device]["concepts"].items():
        (report,) = (each for each in made(device) if iods_of(each) == [iod])
        names = [e[0] for e in report.iterall() if e.keyword == "ConceptNameCodeSequence"]
        known = {plain(word) for name in names for word in (name.CodeValue, name.CodeMeaning)}
        assert [each for each in stated if plain(each) not in known] == []


def test_artis_reports_the_totals_of_each_plane(made):
    report = dose_report(made("artis"))

    units = {e[0].CodeMeaning for e in report.iterall() if e.keyword.startswith("MeasurementUnits")}
    planes = [next(items_of(each, "113764")) for each in items_of(report, "113702")]
    assert [each.ConceptCodeSequence[0].CodeValue for each in planes] == ["113620", "113621"]
    assert "pulse/s" in units and report.SeriesNumber == 990


def test_the_ct_dose_report_agrees_with_the_ct_images(made):
    report = dose_report(objects := made("petsyngo"))

    scans = {e.IrradiationEventUID: e for e in objects if "CTDIvol" in e}
    events = {next(items_of(e, "113769")).UID: e for e in items_of(report, "113819")}
    assert events.keys() == scans.keys()
    for event_uid, event in events.items():
        assert numbers(event, "113830") == [pytest.approx(scans[event_uid].CTDIvol)]
    assert numbers(report, "113813") == [pytest.approx(sum(numbers(report, "113838")))]


def named(objects, description):
    return [each for each in objects if each.get("SeriesDescription") == description]


def test_biplane_images_show_the_same_vessels_at_the_same_heights(made):
    frontal, lateral = named(made("artis"), "Biplane run")

    def top_of_the_contrast(image):
        first, _, last = image.pixel_array.astype(float)
        return np.flatnonzero((first - last > 150).any(axis=1))[0]

    assert frontal.ReferencedImageSequence[0].ReferencedSOPInstanceUID == lateral.SOPInstanceUID
    assert (frontal.PatientOrientation, lateral.PatientOrientation) == (["L", "F"], ["P", "F"])
    assert lateral.ImageType == ["ORIGINAL", "PRIMARY", "BIPLANE B"]
    assert abs(top_of_the_contrast(frontal) - top_of_the_contrast(lateral)) <= frontal.Rows / 16
    assert np.abs(frontal.pixel_array.astype(float) - lateral.pixel_array).mean() > 200


def test_subtracting_the_mask_gives_the_subtracted_variant(made):
    variants = named(made("artis"), "DSA to process")
    (native,) = (each for each in variants if "MaskSubtractionSequence" in each)
    (subtracted,) = (e for e in variants if e.SOPInstanceUID == f"{native.SOPInstanceUID}.5")

    mask, *_, filled = np.log(apply_modality_lut(native.pixel_array, native).astype(float))
    shown = subtracted.pixel_array[-1].astype(float)

    assert np.corrcoef((filled - mask).ravel(), shown.ravel())[0, 1] > 0.8


def test_a_rotation_ends_on_the_mirror_image_of_its_start(tmp_path):
    run = {"kind": "XA", "description": "Turn", "rows": 64, "columns": 64, "bits": 12, "frames": 3}
    run |= {"region": "HEAD", "angles": [-90, 0], "sweep": 180}
    changes = {"series": [run]}
    found = (
        EmulatedExam(tmp_path, "artis", only=(), changes=changes, small=False).play().objects()[0]
    )

    first, middle, last = found.pixel_array.astype(float)

    assert np.abs(first - last[:, ::-1]).mean() < np.abs(first - middle).mean() / 4


def test_pet_and_ct_show_the_lung_tumour_in_one_place(tmp_path):
    size = {"rows": 256, "columns": 256, "bits": 16, "count": 17}
    changes = {"series": [size | {"kind": kind, "description": kind} for kind in ("CT", "PET")]}
    objects = (
        EmulatedExam(tmp_path, "petsyngo", only=(), changes=changes, small=False).play().objects()
    )

    ct, pet = (named(objects, kind)[-1] for kind in ("CT", "PET"))
    row, column = np.unravel_index(pet.pixel_array.argmax(), (256, 256))

    units = apply_modality_lut(ct.pixel_array, ct)
    assert ct.ImagePositionPatient == pet.ImagePositionPatient and column < 128  # on the right
    assert abs(units[row, column]) < 100 and units[row - 12, column] < -700


@pytest.mark.parametrize(
    ("description", "part", "side"),
    [
        ("XR right knee, two views", "KNEE", "R"),
        ("Thorax", "CHEST", None),
        ("Other", "CHEST", None),
    ],
)
def test_the_picture_is_of_the_part_that_was_ordered(tmp_path, description, part, side):
    order = worklist_item({"Modality": "CR"}, RequestedProcedureDescription=description)
    with FindScp(lambda _: [order]) as ris:
        objects = EmulatedExam(tmp_path, "luminos", ris, ["worklist"]).play().objects()

    (image,) = (each for each in objects if each.Modality == "CR")
    covered = (image.pixel_array[image.Rows // 2] > 2000).mean()
    assert (image.BodyPartExamined, image.get("Laterality")) == (part, side)
    assert (covered < 0.6) == (part == "KNEE")


@pytest.mark.parametrize("device", DEVICES)
def test_a_worklists_text_stays_text_and_its_invalid_values_stop_nothing(tmp_path, device):
    step = {"Modality": {"petsyngo": "PT", "duet": "RF"}.get(device, "XA")}
    step["ScheduledPerformingPhysicianName"] = "{kvp}"
    codes = [{"CodeValue": "1", "CodingSchemeDesignator": "99T", "CodeMeaning": "{no_fact}"}]
    texts = {"RequestedProcedureDescription": "{age} {", "RequestedProcedureCodeSequence": codes}
    order = worklist_item(step, PatientBirthDate="20991301", PatientWeight="0", **texts)
    with FindScp(lambda _: [order]) as ris:
        run = EmulatedExam(tmp_path, device, ris, ["worklist"]).play()

    assert run.outcomes["acquisition"] == "passed"
    assert run.objects()[0].get("StudyDescription", "{age} {") in ("{age} {", "Emulated exam")


def test_files_name_the_devices_implementation_only_when_asked(tmp_path):
    runs = [
        EmulatedExam(tmp_path, "luminos", only=["media"], as_device=each).play()
        for each in (True, False)
    ]

    for run, is_its_own in zip(runs, (True, False), strict=True):
        files = [path for path in run.folder.rglob("*") if path.is_file() and not path.suffix]
        found = {pydicom.dcmread(path).file_meta.ImplementationClassUID for path in files}
        assert len(files) == 5 and (found == {"1.3.12.2.1107.5.3.4"}) == is_its_own
