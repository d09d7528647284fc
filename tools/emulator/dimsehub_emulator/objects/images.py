"""This module holds the attributes that each kind of image requires (PS3.3 Annex A).

This module also computes the facts of one image, which fill placeholders such as `{rows}`.
"""

from typing import Any

import numpy as np
from pydicom import uid

from dimsehub.dicom.attributes import Attributes, code_item
from dimsehub_emulator.objects.facts import event_facts
from dimsehub_emulator.objects.image_plans import TABLE_STEP, PlannedImage
from dimsehub_emulator.objects.pixels import MAX_DEPTH, PET_SLOPE, WATER_ATTENUATION, ct_intercept
from dimsehub_emulator.phantom import slices
from dimsehub_emulator.profiles.objects import Series

_ECG_RATE = 400  # samples per second
_HEARTBEAT = 0.8  # s
# The P, Q, R, S and T waves: the time of the peak within a beat, the width and the height.
_WAVES = (
    (0.16, 0.03, 90),
    (0.29, 0.008, -90),
    (0.31, 0.01, 900),
    (0.335, 0.009, -200),
    (0.55, 0.05, 200),
)

SECONDARY_CAPTURE: Attributes = {
    "SOPClassUID": uid.SecondaryCaptureImageStorage,
    "Modality": "OT",
    "ImageType": "DERIVED\\SECONDARY",
    "ConversionType": "WSD",
    "PatientOrientation": "",
}
_SOP_CLASSES = {
    "XA": uid.XRayAngiographicImageStorage,
    "RF": uid.XRayRadiofluoroscopicImageStorage,
    "CR": uid.ComputedRadiographyImageStorage,
    "DX": uid.DigitalXRayImageStorageForPresentation,
    "CT": uid.CTImageStorage,
    "PET": uid.PositronEmissionTomographyImageStorage,
    "SC": uid.SecondaryCaptureImageStorage,
}
# The modules below are written like those of a profile. False removes an attribute.
_COMMON = {
    "InstanceNumber": "{instance_number}",
    "BodyPartExamined": "{body_part}",
    "Laterality": "{laterality}",
    "AcquisitionDate": "{event_date}",
    "AcquisitionTime": "{event_time}",
    "WindowCenter": "{window_centre}",
    "WindowWidth": "{window_width}",
}
_EXPOSURE = {
    "IrradiationEventUID": "{event_uid}",
    "KVP": "{kvp}",
    "XRayTubeCurrent": "{ma}",
    "ExposureTime": "{ms}",
    "BurnedInAnnotation": "NO",
}
_PROJECTION = _EXPOSURE | {
    "ImageType": "ORIGINAL\\PRIMARY",
    "PatientOrientation": "{orientation}",
    "ImagerPixelSpacing": "{imager_spacing}",
    "DistanceSourceToDetector": "{source_to_detector}",
}
_XA_RF = _PROJECTION | {
    "ImageType": "ORIGINAL\\PRIMARY\\{plane_type}",
    "PixelIntensityRelationship": "LIN",
    "RadiationSetting": "{radiation_setting}",
}
_MULTI_FRAME = {
    "NumberOfFrames": "{frames}",
    "FrameIncrementPointer": "FrameTime",
    "FrameTime": "{frame_time}",
}
_POSITIONER = {
    "PositionerPrimaryAngle": "{primary}",
    "PositionerSecondaryAngle": "{secondary}",
    "ReferencedImageSequence": "{other_plane}",
}
_ROTATION = {
    "PositionerMotion": "DYNAMIC",
    "PositionerPrimaryAngleIncrement": "{angle_offsets}",
    "PositionerSecondaryAngleIncrement": "{zero_for_each_frame}",
}
_MASK = {
    "PixelIntensityRelationship": "LOG",
    "MaskSubtractionSequence": [{"MaskOperation": "AVG_SUB", "MaskFrameNumbers": 1}],
    "RecommendedViewingMode": "SUB",
    "ModalityLUTSequence": "{linearising_lut}",
}
_DX = {
    "PresentationIntentType": "FOR PRESENTATION",
    "Laterality": False,
    "ImageLaterality": "{laterality|U}",
    "AnatomicRegionSequence": "{region}",
    "ViewCodeSequence": [code_item("399348003", "antero-posterior", "SCT")],
    "PixelIntensityRelationship": "LOG",
    "PixelIntensityRelationshipSign": -1,
    "RescaleIntercept": 0,
    "RescaleSlope": 1,
    "RescaleType": "US",
    "PresentationLUTShape": "IDENTITY",
    "LossyImageCompression": "00",
    "DetectorType": "SCINTILLATOR",
    "PositionerType": "COLUMN",
    "AcquisitionContextSequence": [],
}
_FOR_PROCESSING = {
    "PresentationIntentType": "FOR PROCESSING",
    "PixelIntensityRelationship": "LIN",
    "PixelIntensityRelationshipSign": 1,
    "WindowCenter": False,
    "WindowWidth": False,
}
_IMAGE_PLANE = {
    "FrameOfReferenceUID": "{frame_of_reference}",
    "PositionReferenceIndicator": "",
    "ImageOrientationPatient": "{directions}",
    "ImagePositionPatient": "{position}",
    "SliceLocation": "{z}",
    "SliceThickness": "{thickness}",
    "PixelSpacing": "{spacing}",
    "RescaleIntercept": "{intercept}",
    "RescaleSlope": 1,
}
_CT = {
    "ImageType": "ORIGINAL\\PRIMARY\\{ct_type}",
    "PatientPosition": "HFS",
    "AcquisitionNumber": 1,
}
_PET = {
    "Modality": "PT",
    "ImageType": "ORIGINAL\\PRIMARY",
    "PixelRepresentation": 1,
    "Units": "BQML",
    "CountsSource": "EMISSION",
    "SeriesType": "WHOLE BODY\\IMAGE",
    "CorrectedImage": "DECY\\ATTN\\SCAT",
    "DecayCorrection": "START",
    "DecayFactor": 1,
    "NumberOfSlices": "{count}",
    "ImageIndex": "{instance_number}",
    "CollimatorType": "NONE",
    "FrameReferenceTime": 0,
    "ActualFrameDuration": 90000,
    "RescaleSlope": PET_SLOPE,
    "RadiopharmaceuticalInformationSequence": [
        {
            "RadiopharmaceuticalStartDateTime": "{injection_datetime}",
            "RadiopharmaceuticalStartTime": "{injection_time}",
            "RadionuclideTotalDose": "{becquerels}",
            "RadionuclideHalfLife": "{half_life}",
            "RadionuclideCodeSequence": "{fluorine}",
            "RadiopharmaceuticalCodeSequence": "{fdg}",
        }
    ],
    "PatientOrientationCodeSequence": [
        code_item("102538003", "recumbent", "SCT")
        | {"PatientOrientationModifierCodeSequence": [code_item("40199007", "supine", "SCT")]}
    ],
    "PatientGantryRelationshipCodeSequence": [code_item("102540008", "headfirst", "SCT")],
}
_GATED = {
    "SeriesType": "GATED\\IMAGE",
    "NumberOfRRIntervals": 1,
    "NumberOfTimeSlots": "{gates}",
    "TriggerTime": "{trigger_time}",
    "FrameTime": "{gate_time}",
    "BeatRejectionFlag": "N",
}


def sop_class_of(series: Series) -> str:
    is_raw = series.kind == "DX" and series.shows == "raw"
    return uid.DigitalXRayImageStorageForProcessing if is_raw else _SOP_CLASSES[series.kind]


def standard_module(series: Series) -> dict[str, Any]:
    """Return the required attributes of the series' images. A profile's modules override them."""
    kind = series.kind
    has_text = series.captioned or series.shows == "dose"
    parts: list[tuple[Any, dict[str, Any]]] = [
        (
            True,
            {"Modality": kind, **_COMMON, **pixel_module(series.rows, series.columns, series.bits)},
        ),
        (kind in ("XA", "RF"), _XA_RF),
        (series.frames > 1, _MULTI_FRAME),
        (kind == "XA", _POSITIONER),
        (kind == "XA" and series.frames > 1, {"PositionerMotion": "STATIC"}),
        (kind == "XA" and series.sweep, _ROTATION),
        (series.mask, _MASK),
        (kind in ("CR", "DX"), _PROJECTION | {"ViewPosition": "AP"}),
        (kind == "DX", _DX),
        (kind == "DX" and series.shows == "raw", _FOR_PROCESSING),
        (kind in ("CT", "PET"), _IMAGE_PLANE),
        (kind == "CT", _EXPOSURE | _CT),
        (kind == "PET", _PET),
        (series.gates > 1, _GATED),
        (kind == "SC", SECONDARY_CAPTURE),
        (has_text, {"BurnedInAnnotation": "YES"}),
    ]
    merged = {key: value for applies, part in parts if applies for key, value in part.items()}
    return merged | {"SOPClassUID": sop_class_of(series)}


def pixel_module(rows: int, columns: int, bits: int) -> Attributes:
    """Return the Image Pixel module without the pixel data. 24 bits means RGB."""
    is_colour = bits == 24
    stored = 8 if is_colour else bits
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


def image_facts(image: PlannedImage) -> dict[str, Any]:
    series = image.series
    event = image.event
    view = image.view
    rows = series.rows
    columns = series.columns
    frames = series.frames
    is_slice = series.kind in ("CT", "PET") and not series.topogram
    pixel_size = (slices.FIELD_OF_VIEW if is_slice else view.field) / max(rows, columns)
    left = (1 - columns) / 2 * pixel_size
    top = (1 - rows) / 2 * pixel_size
    offsets = [event.sweep * n / max(frames - 1, 1) for n in range(frames)]
    frame_time = 1000 / event.pulse_rate
    samples = round(frames / event.pulse_rate * _ECG_RATE)
    window_centre, window_width = _window(series)
    table_positions = [each.view.centre[2] for each in image.sources] if series.is_derived else []
    return event_facts(event) | {
        "instance_number": image.index + 1,
        "count": series.count,
        "images_in_event": 2 if series.biplane else 1,
        "rows": rows,
        "columns": columns,
        "frames": frames,
        "middle_frame": frames // 2 + 1,
        "is_single_frame": int(frames == 1),
        "frame_time": frame_time,
        "frame_times": [0.0] + [frame_time] * (frames - 1),
        "zero_for_each_frame": [0] * frames,
        "angle_offsets": offsets,
        "angle_of_each_frame": [view.primary + each for each in offsets],
        "plane_type": f"BIPLANE {event.plane}" if event.plane else "SINGLE PLANE",
        "single_type": "" if event.plane else "SINGLE A",
        "other_plane": [image.other_plane.reference] if image.other_plane else None,
        "orientation": view.orientation,
        "spacing": [round(pixel_size, 6)] * 2,
        "imager_spacing": [round(pixel_size * view.magnification, 6)] * 2,
        "field_size": [side * pixel_size * view.magnification for side in (rows, columns)],
        "step_distance": round((table_positions[0] - table_positions[1]) * 10)
        if table_positions[1:]
        else _step_distance(image),
        "ct_type": "LOCALIZER" if series.topogram else "AXIAL",
        "directions": [1, 0, 0, 0, 1, 0] if is_slice else [1, 0, 0, 0, 0, -1],
        "position": [left, top, image.z] if is_slice else [left, 0, view.centre[2] - top],
        "z": image.z,
        "thickness": series.thickness,
        "intercept": ct_intercept(series.bits) if series.kind == "CT" else 0,
        "kev": series.kev,
        "gates": series.gates,
        "gate_time": _HEARTBEAT * 1000 / series.gates,
        "trigger_time": _HEARTBEAT * 1000 / series.gates * (image.index // series.count),
        "ecg": lambda: _ecg(samples),
        "ecg_samples": samples,
        "ecg_of_each_frame": [round(n * frame_time / 1000 * _ECG_RATE) for n in range(frames)],
        "linearising_lut": lambda: [_linearising_lut(series.bits)],
        "identity_lut": lambda: list(range(4096)),
        "window_centre": window_centre,
        "window_width": window_width,
    }


def _step_distance(image: PlannedImage) -> int:
    """Return how far the table has moved since the previous image, in tenths of a mm."""
    return round(image.event.size[0] * TABLE_STEP * 10) if image.series.steps and image.index else 0


def _window(series: Series) -> tuple[int | None, int | None]:
    """Return the window centre and width. A colour image has none."""
    if series.bits == 24:
        return None, None
    if series.kind in ("CT", "PET"):
        if series.topogram:
            return 500, 1000
        return (40, 400) if series.kind == "CT" else (7500, 15000)
    return 1 << (series.bits - 1), 1 << series.bits


def _ecg(samples: int) -> bytes:
    time_in_beat = np.arange(samples) / _ECG_RATE % _HEARTBEAT
    waves = sum(
        height * np.exp(-(((time_in_beat - peak) / width) ** 2)) for peak, width, height in _WAVES
    )
    return np.asarray(2048 + waves).astype("<u2").tobytes()


def _linearising_lut(bits: int) -> dict[str, Any]:
    """Return the Modality LUT that converts stored logarithmic values to X-ray intensity."""
    depths = MAX_DEPTH * np.linspace(1, 0, 1 << bits)
    data = np.rint(0xFFFF * np.exp(-WATER_ATTENUATION * depths)).astype("<u2").tobytes()
    return {
        "LUTDescriptor": [(1 << bits) % 0x10000, 0, 16],
        "ModalityLUTType": "US",
        "LUTData": data,
    }
