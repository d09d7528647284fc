"""This module writes the instances of an exam as files, and corrects them. Does blocking I/O."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, sop_reference_item, text
from dimsehub.dicom.codecs.transcode import encode_elements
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

_SMALL_DIVISOR = 8  # --small divides the rows and the columns by this
_SMALL_COUNT = 3  # --small makes at most this many images or frames
# Only the series of an image has these attributes, not that of a report.
_IMAGE_ONLY_KEYWORDS = ("PerformingPhysicianName", "PerformedProcedureStepDescription")
# A report's content tree repeats these attributes, with the values that the modules have set.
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
    """Return the number of rows or columns to use, which is less with --small."""
    return max(side // _SMALL_DIVISOR, 16) if plan.small else side


class Acquisition:
    """An Acquisition adds instances to an exam, as the profile describes them."""

    def __init__(self, profile: Profile, plan: Plan, exam: Exam) -> None:
        self._profile = profile
        self._plan = plan
        self._exam = exam
        self._station = plan.calling_ae or profile.ae_title

    def add_series(self, series: Series) -> None:
        profile = self._profile
        exam = self._exam
        if self._plan.small:
            reduced = {
                "rows": scaled_side(series.rows, self._plan),
                "columns": scaled_side(series.columns, self._plan),
                "count": min(series.count, _SMALL_COUNT),
                "frames": min(series.frames, _SMALL_COUNT),
            }
            series = series.model_copy(update=reduced)
        sources = exam.images_of(series.source)
        header = headers.study_header(profile, exam) | headers.request_header(profile, exam)
        header |= headers.series_header(profile, exam, series, self._station)
        header |= {"OperatorsName": headers.OPERATOR, "ProtocolName": series.description}
        if series.joins_source and sources:
            header |= {key: sources[0].header[key] for key in (*_SERIES_KEYWORDS, "ProtocolName")}
        ordered = None if series.ignores_order else ordered_region(exam.order)
        region = ordered or REGIONS[series.region]
        images = plan_images(series, profile.geometry, region, sources, exam.now())
        for image in images:
            image.header = header
            image.reference = sop_reference_item(sop_class_of(series), image.uid)
        for image in images:
            # All slices of a CT series share one irradiation event.
            shares_event = image.event.is_ct and image.index > 0
            if image.is_irradiated and not shares_event:
                exam.irradiations.append(replace(image.event, image=image.reference))
            self._add_image(image)
        exam.planned_series.append(images)

    def _add_image(self, image: PlannedImage) -> None:
        series = image.series
        exam = self._exam
        lines = facts.dose_page_lines(
            exam, series.description, names_patient=series.shows != "protocol"
        )
        if series.captioned:
            lines = lines[:3]
        values = pixels.stored_values(image, lines, facts.concentration(exam))
        events = [each.uid for each in exam.irradiations]
        event_index = events.index(image.event.uid) if image.event.uid in events else len(events)
        all_facts = self._facts(image.header, series) | image_facts(image)
        all_facts |= {
            "acquisition_number": event_index + 1,
            "smallest": values.min,
            "largest": values.max,
            "overlay": lambda: np.packbits(
                values.ravel() > values.max() / 2, bitorder="little"
            ).tobytes(),
        }
        data_set = new_data_set(self._profile, image.header | {"SOPInstanceUID": image.uid})
        apply_module(data_set, standard_module(series), all_facts)
        data_set.add_new("PixelData", "OB" if values.itemsize == 1 else "OW", values.tobytes())
        self._finish(data_set, series, series.kind, all_facts)

    def add_document(self, definition: Document, extra_facts: Facts | None = None) -> None:
        """Add a report or another instance without pixels. An empty dose report is omitted.

        `extra_facts` describe a received image, to which the document refers.
        """
        profile = self._profile
        exam = self._exam
        kind = definition.kind if isinstance(definition, DoseReport) else ""
        events = documents.reported_events(kind, exam)
        if events is None:
            return
        header = headers.study_header(profile, exam)
        for keyword in _IMAGE_ONLY_KEYWORDS:
            header.pop(keyword, None)
        header |= headers.series_header(profile, exam, definition, self._station)
        header |= {"SOPInstanceUID": uids.new_uid(), "InstanceNumber": "1"}
        template = documents.template_of(profile, definition)
        if template:
            header |= documents.report_header(profile, exam, header, kind)
        pdf_lines = facts.dose_page_lines(exam, definition.description, names_patient=False)
        pdf = cache(partial(facts.as_pdf, pdf_lines))
        all_facts = self._facts(header, definition) | facts.dose_facts(events)
        all_facts |= extra_facts or {}
        all_facts |= {"pdf": pdf, "pdf_length": lambda: len(pdf()), "operator": headers.OPERATOR}
        data_set = new_data_set(profile, header)
        self._finish(data_set, definition, kind, all_facts, template)

    def add_capture(
        self, series: Series, image: Attributes, values: bytes, extra_facts: Facts
    ) -> None:
        """Add a Secondary Capture of an image that the device has received."""
        header = headers.study_header(self._profile, self._exam) | image
        header |= headers.series_header(self._profile, self._exam, series, self._station)
        data_set = new_data_set(self._profile, header | {"SOPInstanceUID": uids.new_uid()})
        data_set.add_new("PixelData", "OB", values)
        self._finish(data_set, series, series.kind, self._facts(header, series) | dict(extra_facts))

    def _facts(self, header: Attributes, definition: ObjectDefinition) -> dict[str, Any]:
        """Return the facts that every instance has, including those of its source series."""
        exam = self._exam
        sources = exam.images_of(definition.source)
        all_facts = facts.exam_facts(exam, header, headers.device_uid(self._profile, self._station))
        first = sources[0] if sources else None
        topograms = [images[0] for images in exam.planned_series if images[0].series.topogram]
        return all_facts | {
            "operator": headers.OPERATOR,
            "physician": text(exam.order, "ScheduledPerformingPhysicianName") or None,
            "source": [first.reference] if first else None,
            "source_images": [each.reference for each in sources] or None,
            "source_uid": first.uid if first else None,
            "source_series": first.header["SeriesInstanceUID"] if first else None,
            "source_number": first.header["SeriesNumber"] if first else None,
            "source_frames": first.series.frames if first else None,
            "source_region": [first.event.region.code] if first else None,
            "needle": _needle_path(first) if first else None,
            "topogram": [topograms[-1].reference] if topograms else None,
            "topogram_uid": topograms[-1].uid if topograms else "",
        }

    def _finish(
        self,
        data_set: Dataset,
        definition: ObjectDefinition,
        kind: str,
        all_facts: Facts,
        template: str | None = None,
    ) -> None:
        """Apply the profile's modules, values, deviations and SR template, and write the file."""
        for name in (*self._profile.modules_of.get(kind, ()), *definition.modules):
            apply_module(data_set, self._profile.modules[name], all_facts)
        apply_module(data_set, {**definition.values, **definition.deviations}, None)
        if template:
            from dimsehub_emulator.objects.sr_content import report_content  # slow to import

            equipment = {
                key: str(data_set[key].value) for key in _EQUIPMENT_KEYWORDS if key in data_set
            }
            for element in report_content(template, {**all_facts, **equipment}):
                data_set.add(element)
        identity = str(data_set.get("SOPClassUID", "")), str(data_set.get("SOPInstanceUID", ""))
        if not all(map(uids.is_usable_uid, identity)):
            raise UsageError(f"The profile gives {definition.description!r} no SOPClassUID.")
        self._write(FileMeta(*identity, uids.EXPLICIT), [encode_explicit(data_set)])

    def add_user_file(self, path: Path) -> None:
        """Add the instances in one of the user's files, with this exam's patient and study."""
        profile = self._profile
        exam = self._exam
        header = headers.study_header(profile, exam) | headers.request_header(profile, exam)
        del header[CHARACTER_SET]
        for elements, file, syntax in user_files.read_data_sets(path):
            values = dict(header)
            if header["StudyDescription"] == headers.DEFAULT_DESCRIPTION:
                # The order has no description, so the file keeps its own.
                values["StudyDescription"] = text_of(elements, "StudyDescription")
            user_files.assign_to_exam(elements, values, exam.step_uid)
            if not text_of(elements, "InstanceNumber"):
                set_text(elements, "InstanceNumber", str(len(exam.instances) + 1))
            self._write_elements(elements, syntax, encode_elements(elements, file, syntax, syntax))

    def correct(self, values: dict[str, str]) -> None:
        """Change attributes in all instances, and queue them for sending again. UIDs are kept."""
        exam = self._exam
        storage = self._profile.storage
        exam.order = {**exam.order, **values}
        originals = exam.instances
        exam.instances = []
        exam.unsent = []
        for instance in originals:
            for elements, file, syntax in user_files.read_data_sets(instance.path):
                if storage and storage.keeps_originals:
                    coerce(elements, values, exam.now(), "CORRECT")
                else:
                    set_attributes(elements, {**values})
                self._write_elements(
                    elements, syntax, encode_elements(elements, file, syntax, syntax)
                )

    def _write_elements(self, elements: Elements, syntax: str, pieces: Iterable[bytes]) -> None:
        identity = text_of(elements, "SOPClassUID"), text_of(elements, "SOPInstanceUID")
        self._write(FileMeta(*identity, syntax), pieces)

    def _write(self, meta: FileMeta, pieces: Iterable[bytes]) -> None:
        meta = replace(meta, implementation=implementation_identity(self._profile, self._plan))
        path = self._plan.folder / "objects" / f"{meta.sop_instance_uid}.dcm"
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".new")  # a correction is still reading the old file
        with draft.open("wb") as file:
            file.write(meta.encode())
            file.writelines(pieces)
        self._exam.add(Instance.at(draft.replace(path)))


def _needle_path(image: PlannedImage) -> list[float]:
    """Return the entry point and the tip of a needle that ends at the centre of the region."""
    x, y, z = image.event.region.centre
    return [x - 60, y - 130, z, x, y, z]
