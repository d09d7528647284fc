"""What each kind of image needs beside the exam's own header (PS3.3 Annex A)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pydicom import uid

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.wording import person
from dimsehub_emulator.exam import Exam, date_and_time
from dimsehub_emulator.objects import phantoms
from dimsehub_emulator.objects.content import SCT, code
from dimsehub_emulator.objects.dose import administration
from dimsehub_emulator.objects.irradiation import (
    PULSES_A_SECOND,
    SLICE,
    SOURCE_TO_DETECTOR,
    Irradiation,
    decimal,
)
from dimsehub_emulator.profiles.schema import ImageKind, Series

_FIELD_OF_VIEW = 430  # mm


@dataclass(frozen=True)
class Shot:
    exam: Exam
    series: Series
    index: int
    irradiation: Irradiation

    @property
    def height(self) -> float:
        return (self.index + 0.5) / self.series.count

    @property
    def spacing(self) -> str:
        return "\\".join([f"{_FIELD_OF_VIEW / max(self.series.rows, self.series.columns):.5f}"] * 2)


class Image(NamedTuple):
    header: Attributes
    pixels: bytes


def image(shot: Shot) -> Image:
    sop_class, make = _KINDS[shot.series.kind]
    own, pixels = make(shot)
    series = shot.series
    window = {"WindowCenter": str(1 << series.bits - 1), "WindowWidth": str(1 << series.bits)}
    header: Attributes = {
        "SOPClassUID": sop_class,
        "Modality": series.kind,
        "InstanceNumber": str(shot.index + 1),
        "ProtocolName": series.description,
        "BodyPartExamined": "CHEST",
        **date_and_time("Acquisition", shot.exam.now()),
        **pixel_module(series.rows, series.columns, series.bits),
        **({} if series.bits == 24 else window),
    }
    return Image(header | own, pixels)


def pixel_module(rows: int, columns: int, bits: int) -> Attributes:
    """24 bits are RGB."""
    is_colour, stored = bits == 24, 8 if bits == 24 else bits
    return {
        **({"PlanarConfiguration": "0"} if is_colour else {}),
        "Rows": str(rows),
        "Columns": str(columns),
        "SamplesPerPixel": "3" if is_colour else "1",
        "PhotometricInterpretation": "RGB" if is_colour else "MONOCHROME2",
        "BitsAllocated": "8" if stored == 8 else "16",
        "BitsStored": str(stored),
        "HighBit": str(stored - 1),
        "PixelRepresentation": "0",
    }


def _exposure(shot: Shot) -> Attributes:
    event = shot.irradiation
    return {
        "IrradiationEventUID": event.uid,
        "KVP": str(event.kvp),
        "XRayTubeCurrent": str(event.milliamperes),
        "ExposureTime": str(event.milliseconds),
        "DistanceSourceToDetector": str(SOURCE_TO_DETECTOR),
        "BurnedInAnnotation": "NO",
    }


def _run(shot: Shot) -> Image:
    series = shot.series
    header = _exposure(shot) | {
        "ImageType": "ORIGINAL\\PRIMARY\\SINGLE PLANE",
        "PatientOrientation": "L\\F",
        "PixelIntensityRelationship": "LIN",
        "RadiationSetting": "SC" if series.fluoroscopy else "GR",
        "ImagerPixelSpacing": shot.spacing,
    }
    if series.kind == "XA":
        header |= {"PositionerPrimaryAngle": "0", "PositionerSecondaryAngle": "0"}
        header |= {"PositionerMotion": "STATIC"} if series.frames > 1 else {}
    if series.frames > 1:
        header |= {"NumberOfFrames": str(series.frames), "FrameIncrementPointer": "FrameTime"}
        header["FrameTime"] = decimal(1000 / PULSES_A_SECOND)
    background = phantoms.radiograph(series.rows, series.columns)
    filled = ((shot.index + (n + 1) / series.frames) / series.count for n in range(series.frames))
    frames = (phantoms.with_contrast(background, each) for each in filled)
    return Image(header, b"".join(phantoms.as_pixels(each, series.bits) for each in frames))


def _computed_radiograph(shot: Shot) -> Image:
    header = _exposure(shot) | {
        "ImageType": "ORIGINAL\\PRIMARY",
        "PatientOrientation": "L\\F",
        "ViewPosition": "AP",
        "ImagerPixelSpacing": shot.spacing,
    }
    picture = phantoms.radiograph(shot.series.rows, shot.series.columns)
    return Image(header, phantoms.as_pixels(picture, shot.series.bits))


def _digital_radiograph(shot: Shot) -> Image:
    header, pixels = _computed_radiograph(shot)
    header |= {
        "PresentationIntentType": "FOR PRESENTATION",
        "ImageLaterality": "U",
        "AnatomicRegionSequence": [code(SCT.Chest)],
        "ViewCodeSequence": [code(SCT.AnteroPosterior)],
        "PixelIntensityRelationship": "LOG",
        "PixelIntensityRelationshipSign": "-1",
        "RescaleIntercept": "0",
        "RescaleSlope": "1",
        "RescaleType": "US",
        "PresentationLUTShape": "IDENTITY",
        "LossyImageCompression": "00",
        "DetectorType": "SCINTILLATOR",
        "PositionerType": "COLUMN",
        "AcquisitionContextSequence": [],
    }
    return Image(header, pixels)


def _slice(shot: Shot) -> Attributes:
    corner, place = decimal(-_FIELD_OF_VIEW / 2), str(shot.index * SLICE)
    return {
        "FrameOfReferenceUID": shot.exam.frame_of_reference,
        "PositionReferenceIndicator": "",
        "ImageOrientationPatient": "1\\0\\0\\0\\1\\0",
        "ImagePositionPatient": f"{corner}\\{corner}\\{place}",
        "SliceLocation": place,
        "SliceThickness": str(SLICE),
        "PixelSpacing": shot.spacing,
    }


def _ct(shot: Shot) -> Image:
    series = shot.series
    header = _slice(shot) | _exposure(shot)
    header |= {"ImageType": "ORIGINAL\\PRIMARY\\AXIAL", "PatientPosition": "HFS"}
    header |= {"AcquisitionNumber": "1", "RescaleIntercept": "-1024", "RescaleSlope": "1"}
    header |= {"WindowCenter": "40", "WindowWidth": "400"}
    picture = phantoms.cross_section(series.rows, series.columns, shot.height)
    return Image(header, phantoms.as_pixels(picture, series.bits, highest=2048))


def _pet(shot: Shot) -> Image:
    series, (agent, nuclide, half_life, becquerels, given) = shot.series, administration(shot.exam)
    radiopharmaceutical: Attributes = {
        "RadiopharmaceuticalStartDateTime": f"{given:%Y%m%d%H%M%S}",
        "RadiopharmaceuticalStartTime": f"{given:%H%M%S}",
        "RadionuclideTotalDose": decimal(becquerels),
        "RadionuclideHalfLife": decimal(half_life),
        "RadionuclideCodeSequence": [code(nuclide)],
        "RadiopharmaceuticalCodeSequence": [code(agent)],
    }
    supine: Attributes = {"PatientOrientationModifierCodeSequence": [code(SCT.Supine)]}
    header: Attributes = {
        **_slice(shot),
        "Modality": "PT",
        "ImageType": "ORIGINAL\\PRIMARY",
        "PixelRepresentation": "1",
        "Units": "BQML",
        "CountsSource": "EMISSION",
        "SeriesType": "WHOLE BODY\\IMAGE",
        "CorrectedImage": "DECY\\ATTN\\SCAT",
        "DecayCorrection": "START",
        "DecayFactor": "1",
        "NumberOfSlices": str(series.count),
        "ImageIndex": str(shot.index + 1),
        "CollimatorType": "NONE",
        "FrameReferenceTime": "0",
        "ActualFrameDuration": "90000",
        "RescaleIntercept": "0",
        "RescaleSlope": "1",
        "WindowCenter": "12000",
        "WindowWidth": "24000",
        "RadiopharmaceuticalInformationSequence": [radiopharmaceutical],
        "PatientOrientationCodeSequence": [code(SCT.Recumbent) | supine],
        "PatientGantryRelationshipCodeSequence": [code(SCT.Headfirst)],
    }
    picture = phantoms.uptake(series.rows, series.columns, shot.height)
    return Image(header, phantoms.as_pixels(picture, series.bits, highest=0x7FFF))


def _screen(shot: Shot) -> Image:
    series, order = shot.series, shot.exam.order
    lines = [series.description, person(text(order, "PatientName")), text(order, "PatientID")]
    if grays := sum(each.grays for each in shot.exam.irradiations if each.kind != "spiral"):
        lines.append(f"Entrance dose {grays * 1000:.2f} mGy")
    pixels = phantoms.as_pixels(phantoms.screen(series.rows, series.columns, lines), series.bits)
    return Image(CAPTURE | {"BurnedInAnnotation": "YES"}, pixels)


CAPTURE: Attributes = {
    "SOPClassUID": uid.SecondaryCaptureImageStorage,
    "Modality": "OT",
    "ImageType": "DERIVED\\SECONDARY",
    "ConversionType": "WSD",
    "PatientOrientation": "",
}
_KINDS: dict[ImageKind, tuple[str, Callable[[Shot], Image]]] = {
    "XA": (uid.XRayAngiographicImageStorage, _run),
    "RF": (uid.XRayRadiofluoroscopicImageStorage, _run),
    "CR": (uid.ComputedRadiographyImageStorage, _computed_radiograph),
    "DX": (uid.DigitalXRayImageStorageForPresentation, _digital_radiograph),
    "CT": (uid.CTImageStorage, _ct),
    "PET": (uid.PositronEmissionTomographyImageStorage, _pet),
    "SC": (uid.SecondaryCaptureImageStorage, _screen),
}
