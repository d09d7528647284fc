"""Make an exam's objects as files, and correct them. All of it blocks."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, reference, text
from dimsehub.dicom.codecs.transcode import rewritten
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.element_text import set_attributes, set_text, text_of
from dimsehub.dicom.elements import Elements
from dimsehub.dicom.part10 import FileMeta
from dimsehub.errors import UsageError
from dimsehub_emulator.exam import Exam, Instance
from dimsehub_emulator.objects import documents, facts, headers, pixels, user_files
from dimsehub_emulator.objects.data_sets import encode_explicit, new_data_set
from dimsehub_emulator.objects.image_plans import PlannedImage, plan_images
from dimsehub_emulator.objects.images import image_facts, sop_class_of, standard_module
from dimsehub_emulator.objects.modules import Facts, apply_module
from dimsehub_emulator.phantom.regions import REGIONS, ordered_region
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.objects import Document, DoseReport, ObjectDefinition, Series
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.step_runner import implementation_identity

_SMALL_DIVISOR = 8  # times, along each side
_SMALL_COUNT = 3  # images or frames
# What an image's series has, and a report's has not.
_IMAGE_ONLY_KEYWORDS = ("PerformingPhysicianName", "PerformedProcedureStepDescription")
# A report's content repeats these as the modules have set them.
_EQUIPMENT_KEYWORDS = (
    "Manufacturer",
    "ManufacturerModelName",
    "DeviceSerialNumber",
    "InstitutionName",
)
_SERIES_KEYWORDS = (
    "SeriesInstanceUID",
    "SeriesNumber",
    "SeriesDate",
    "SeriesTime",
    "SeriesDescription",
)


def scaled_side(side: int, plan: Plan) -> int:
    return max(side // _SMALL_DIVISOR, 16) if plan.small else side


class Acquisition:
    """Adds objects to an exam, as the profile describes them."""

    def __init__(self, profile: Profile, plan: Plan, exam: Exam) -> None:
        self._profile, self._plan, self._exam = profile, plan, exam
        self._station = plan.calling_ae or profile.ae_title

    def series(self, series: Series) -> None:
        profile, exam, plan = self._profile, self._exam, self._plan
        size = {
            "rows": scaled_side(series.rows, plan),
            "columns": scaled_side(series.columns, plan),
        }
        few = {"count": min(series.count, _SMALL_COUNT), "frames": min(series.frames, _SMALL_COUNT)}
        series = series.model_copy(update=size | few if plan.small else {})
        sources = exam.images_of(series.source)
        header = headers.study_header(profile, exam) | headers.request_header(profile, exam)
        header |= headers.series_header(profile, exam, series, self._station)
        header |= {"OperatorsName": headers.OPERATOR, "ProtocolName": series.description}
        if series.joins_source and sources:
            header |= {key: sources[0].header[key] for key in (*_SERIES_KEYWORDS, "ProtocolName")}
        ordered = None if series.ignores_order else ordered_region(exam.order)
        region = ordered or REGIONS[series.region]
        shots = plan_images(series, profile.geometry, region, sources, exam.now())
        for image in shots:
            image.header, image.reference = header, reference(sop_class_of(series), image.uid)
        for image in shots:
            if image.is_irradiated and not (image.event.is_ct and image.index):
                exam.irradiations.append(replace(image.event, image=image.reference))
            self._image(image)
        exam.planned_series.append(shots)

    def _image(self, image: PlannedImage) -> None:
        series, exam = image.series, self._exam
        lines = facts.dose_page_lines(
            exam, series.description, names_patient=series.shows != "protocol"
        )
        lines = lines[:3] if series.captioned else lines
        values = pixels.stored_values(image, lines, facts.concentration(exam))
        events = [each.uid for each in exam.irradiations]
        known = self._facts(image.header, series) | image_facts(image)
        known |= {
            "acquisition_number": (
                events.index(image.event.uid) if image.event.uid in events else len(events)
            )
            + 1,
            "smallest": values.min,
            "largest": values.max,
            "overlay": lambda: np.packbits(
                values.ravel() > values.max() / 2, bitorder="little"
            ).tobytes(),
        }
        data_set = new_data_set(self._profile, image.header | {"SOPInstanceUID": image.uid})
        apply_module(data_set, standard_module(series), known)
        data_set.add_new("PixelData", "OB" if values.itemsize == 1 else "OW", values.tobytes())
        self._finish(data_set, series, series.kind, known)

    def document(self, made: Document, more: Facts | None = None) -> None:
        """`more` are facts of an image that the exam did not make itself."""
        profile, exam = self._profile, self._exam
        kind = made.kind if isinstance(made, DoseReport) else ""
        if (events := documents.reported_events(kind, exam)) is None:
            return
        header = headers.study_header(profile, exam)
        header = {
            keyword: value
            for keyword, value in header.items()
            if keyword not in _IMAGE_ONLY_KEYWORDS
        }
        header |= headers.series_header(profile, exam, made, self._station)
        header |= {"SOPInstanceUID": uids.new_uid(), "InstanceNumber": "1"}
        template = documents.template_of(profile, made)
        header |= documents.report_header(profile, exam, header, kind) if template else {}
        pdf = cache(
            partial(
                facts.as_pdf, facts.dose_page_lines(exam, made.description, names_patient=False)
            )
        )
        known = self._facts(header, made) | facts.dose_facts(events) | dict(more or {})
        known |= {"pdf": pdf, "pdf_length": lambda: len(pdf()), "operator": headers.OPERATOR}
        data_set = new_data_set(profile, header)
        self._finish(data_set, made, kind, known, template)

    def capture(self, series: Series, image: Attributes, values: bytes, more: Facts) -> None:
        """A Secondary Capture of an image that the device has received."""
        header = headers.study_header(self._profile, self._exam) | image
        header |= headers.series_header(self._profile, self._exam, series, self._station)
        data_set = new_data_set(self._profile, header | {"SOPInstanceUID": uids.new_uid()})
        data_set.add_new("PixelData", "OB", values)
        self._finish(data_set, series, series.kind, self._facts(header, series) | dict(more))

    def _facts(self, header: Attributes, made: ObjectDefinition) -> dict[str, Any]:
        exam, sources = self._exam, self._exam.images_of(made.source)
        known = facts.exam_facts(exam, header, headers.device_uid(self._profile, self._station))
        first, order = sources[0] if sources else None, exam.order
        topograms = [shots[0] for shots in exam.planned_series if shots[0].series.topogram]
        return known | {
            "operator": headers.OPERATOR,
            "physician": text(order, "ScheduledPerformingPhysicianName") or None,
            "source": [first.reference] if first else None,
            "source_images": [each.reference for each in sources] or None,
            "source_uid": first and first.uid,
            "source_series": first and first.header["SeriesInstanceUID"],
            "source_number": first and first.header["SeriesNumber"],
            "source_frames": first and first.series.frames,
            "source_region": [first.event.region.code] if first else None,
            "needle": _needle_path(first) if first else None,
            "topogram": [topograms[-1].reference] if topograms else None,
            "topogram_uid": topograms[-1].uid if topograms else "",
        }

    def _finish(
        self,
        data_set: Dataset,
        made: ObjectDefinition,
        kind: str,
        known: Facts,
        template: str | None = None,
    ) -> None:
        """Lay the profile's modules, values and deviations over it, and keep it."""
        for name in (*self._profile.modules_of.get(kind, ()), *made.modules):
            apply_module(data_set, self._profile.modules[name], known)
        apply_module(data_set, {**made.values, **made.deviations}, None)
        if template:
            from dimsehub_emulator.objects.sr_content import (
                report_content,  # highdicom loads slowly
            )

            equipment = {
                key: str(data_set[key].value) for key in _EQUIPMENT_KEYWORDS if key in data_set
            }
            for element in report_content(template, {**known, **equipment}):
                data_set.add(element)
        identity = str(data_set.get("SOPClassUID", "")), str(data_set.get("SOPInstanceUID", ""))
        if not all(map(uids.is_usable, identity)):
            raise UsageError(f"The profile gives {made.description!r} no SOPClassUID.")
        self._write(FileMeta(*identity, uids.EXPLICIT), [encode_explicit(data_set)])

    def own_file(self, path: Path) -> None:
        profile, exam = self._profile, self._exam
        header = headers.study_header(profile, exam) | headers.request_header(profile, exam)
        del header[CHARACTER_SET]
        for elements, file, syntax in user_files.read_data_sets(path):
            described: Attributes = {"StudyDescription": text_of(elements, "StudyDescription")}
            is_ours = header["StudyDescription"] == headers.DEFAULT_DESCRIPTION
            user_files.assign_to_exam(
                elements, header | (described if is_ours else {}), exam.step_uid
            )
            if not text_of(elements, "InstanceNumber"):
                set_text(elements, "InstanceNumber", str(len(exam.instances) + 1))
            self._add(elements, syntax, rewritten(elements, file, syntax, syntax))

    def correct(self, values: dict[str, str]) -> None:
        """Every UID stays."""
        exam, storage = self._exam, self._profile.storage
        exam.order = {**exam.order, **values}
        before, exam.instances, exam.unsent = exam.instances, [], []
        for instance in before:
            for elements, file, syntax in user_files.read_data_sets(instance.path):
                if storage and storage.keeps_originals:
                    coerce(elements, values, exam.now(), "CORRECT")
                else:
                    set_attributes(elements, {**values})
                self._add(elements, syntax, rewritten(elements, file, syntax, syntax))

    def _add(self, elements: Elements, syntax: str, pieces: Iterable[bytes]) -> None:
        identity = text_of(elements, "SOPClassUID"), text_of(elements, "SOPInstanceUID")
        self._write(FileMeta(*identity, syntax), pieces)

    def _write(self, meta: FileMeta, pieces: Iterable[bytes]) -> None:
        meta = replace(meta, implementation=implementation_identity(self._profile, self._plan))
        path = self._plan.folder / "objects" / f"{meta.sop_instance_uid}.dcm"
        path.parent.mkdir(parents=True, exist_ok=True)
        with (draft := path.with_suffix(".new")).open("wb") as file:  # a correction reads the old
            file.write(meta.encode())
            file.writelines(pieces)
        self._exam.add(Instance.at(draft.replace(path)))


def _needle_path(image: PlannedImage) -> list[float]:
    """The entry point and the tip of a needle that ends at the centre of the region."""
    x, y, z = image.event.region.centre
    return [x - 60, y - 130, z, x, y, z]
