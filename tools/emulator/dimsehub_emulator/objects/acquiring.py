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
from dimsehub_emulator.objects import documents, facts, headers, own_files, pixels
from dimsehub_emulator.objects.data_sets import encoded, started_with
from dimsehub_emulator.objects.images import image_facts, sop_class_of, standard_module
from dimsehub_emulator.objects.modules import Facts, apply_module
from dimsehub_emulator.objects.shots import Shot, plan_shots
from dimsehub_emulator.phantom.regions import REGIONS, ordered_region
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.objects import Document, DoseReport, Made, Series
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.scene import implementation

_SMALLER = 8  # times, along each side
_FEW = 3  # images or frames
# What an image's series has, and a report's has not.
_OF_IMAGES = ("PerformingPhysicianName", "PerformedProcedureStepDescription")
# A report's content repeats these as the modules have set them.
_EQUIPMENT = ("Manufacturer", "ManufacturerModelName", "DeviceSerialNumber", "InstitutionName")
_OF_THE_SERIES = (
    "SeriesInstanceUID",
    "SeriesNumber",
    "SeriesDate",
    "SeriesTime",
    "SeriesDescription",
)


def smaller(side: int, plan: Plan) -> int:
    return max(side // _SMALLER, 16) if plan.small else side


class Acquisition:
    """Adds objects to an exam, as the profile describes them."""

    def __init__(self, profile: Profile, plan: Plan, exam: Exam) -> None:
        self._profile, self._plan, self._exam = profile, plan, exam
        self._station = plan.calling_ae or profile.ae_title

    def series(self, series: Series) -> None:
        profile, exam, plan = self._profile, self._exam, self._plan
        size = {"rows": smaller(series.rows, plan), "columns": smaller(series.columns, plan)}
        few = {"count": min(series.count, _FEW), "frames": min(series.frames, _FEW)}
        series = series.model_copy(update=size | few if plan.small else {})
        sources = exam.shots_of(series.source)
        header = headers.study_header(profile, exam) | headers.request_header(profile, exam)
        header |= headers.series_header(profile, exam, series, self._station)
        header |= {"OperatorsName": headers.OPERATOR, "ProtocolName": series.description}
        if series.joins_source and sources:
            header |= {key: sources[0].header[key] for key in (*_OF_THE_SERIES, "ProtocolName")}
        ordered = None if series.ignores_order else ordered_region(exam.order)
        region = ordered or REGIONS[series.region]
        shots = plan_shots(series, profile.geometry, region, sources, exam.now())
        for shot in shots:
            shot.header, shot.reference = header, reference(sop_class_of(series), shot.uid)
        for shot in shots:
            if shot.is_irradiated and not (shot.event.is_ct and shot.index):
                exam.irradiations.append(replace(shot.event, image=shot.reference))
            self._image(shot)
        exam.shots.append(shots)

    def _image(self, shot: Shot) -> None:
        series, exam = shot.series, self._exam
        lines = facts.dose_page(exam, series.description, names_patient=series.shows != "protocol")
        lines = lines[:3] if series.captioned else lines
        values = pixels.stored_values(shot, lines, facts.concentration(exam))
        events = [each.uid for each in exam.irradiations]
        known = self._facts(shot.header, series) | image_facts(shot)
        known |= {
            "acquisition_number": (
                events.index(shot.event.uid) if shot.event.uid in events else len(events)
            )
            + 1,
            "smallest": values.min,
            "largest": values.max,
            "overlay": lambda: np.packbits(
                values.ravel() > values.max() / 2, bitorder="little"
            ).tobytes(),
        }
        data_set = started_with(self._profile, shot.header | {"SOPInstanceUID": shot.uid})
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
        header = {keyword: value for keyword, value in header.items() if keyword not in _OF_IMAGES}
        header |= headers.series_header(profile, exam, made, self._station)
        header |= {"SOPInstanceUID": uids.new_uid(), "InstanceNumber": "1"}
        template = documents.template_of(profile, made)
        header |= documents.report_header(profile, exam, header, kind) if template else {}
        pdf = cache(
            partial(facts.as_pdf, facts.dose_page(exam, made.description, names_patient=False))
        )
        known = self._facts(header, made) | facts.dose_facts(events) | dict(more or {})
        known |= {"pdf": pdf, "pdf_length": lambda: len(pdf()), "operator": headers.OPERATOR}
        data_set = started_with(profile, header)
        self._finish(data_set, made, kind, known, template)

    def capture(self, series: Series, image: Attributes, values: bytes, more: Facts) -> None:
        """A Secondary Capture of an image that the device has received."""
        header = headers.study_header(self._profile, self._exam) | image
        header |= headers.series_header(self._profile, self._exam, series, self._station)
        data_set = started_with(self._profile, header | {"SOPInstanceUID": uids.new_uid()})
        data_set.add_new("PixelData", "OB", values)
        self._finish(data_set, series, series.kind, self._facts(header, series) | dict(more))

    def _facts(self, header: Attributes, made: Made) -> dict[str, Any]:
        exam, sources = self._exam, self._exam.shots_of(made.source)
        known = facts.exam_facts(exam, header, headers.device_uid(self._profile, self._station))
        first, order = sources[0] if sources else None, exam.order
        topograms = [shots[0] for shots in exam.shots if shots[0].series.topogram]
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
            "needle": _needle(first) if first else None,
            "topogram": [topograms[-1].reference] if topograms else None,
            "topogram_uid": topograms[-1].uid if topograms else "",
        }

    def _finish(
        self, data_set: Dataset, made: Made, kind: str, known: Facts, template: str | None = None
    ) -> None:
        """Lay the profile's modules, values and deviations over it, and keep it."""
        for name in (*self._profile.modules_of.get(kind, ()), *made.modules):
            apply_module(data_set, self._profile.modules[name], known)
        apply_module(data_set, {**made.values, **made.deviations}, None)
        if template:
            from dimsehub_emulator.objects.content import report_content  # highdicom loads slowly

            equipment = {key: str(data_set[key].value) for key in _EQUIPMENT if key in data_set}
            for element in report_content(template, {**known, **equipment}):
                data_set.add(element)
        identity = str(data_set.get("SOPClassUID", "")), str(data_set.get("SOPInstanceUID", ""))
        if not all(map(uids.is_usable, identity)):
            raise UsageError(f"The profile gives {made.description!r} no SOPClassUID.")
        self._write(FileMeta(*identity, uids.EXPLICIT), [encoded(data_set)])

    def own_file(self, path: Path) -> None:
        profile, exam = self._profile, self._exam
        header = headers.study_header(profile, exam) | headers.request_header(profile, exam)
        del header[CHARACTER_SET]
        for elements, file, syntax in own_files.sources(path):
            described: Attributes = {"StudyDescription": text_of(elements, "StudyDescription")}
            is_ours = header["StudyDescription"] == headers.DESCRIPTION
            own_files.adopt(elements, header | (described if is_ours else {}), exam.step_uid)
            if not text_of(elements, "InstanceNumber"):
                set_text(elements, "InstanceNumber", str(len(exam.instances) + 1))
            self._add(elements, syntax, rewritten(elements, file, syntax, syntax))

    def correct(self, values: dict[str, str]) -> None:
        """Every UID stays."""
        exam, storage = self._exam, self._profile.storage
        exam.order = {**exam.order, **values}
        before, exam.instances, exam.unsent = exam.instances, [], []
        for instance in before:
            for elements, file, syntax in own_files.sources(instance.path):
                if storage and storage.keeps_originals:
                    coerce(elements, values, exam.now(), "CORRECT")
                else:
                    set_attributes(elements, {**values})
                self._add(elements, syntax, rewritten(elements, file, syntax, syntax))

    def _add(self, elements: Elements, syntax: str, pieces: Iterable[bytes]) -> None:
        identity = text_of(elements, "SOPClassUID"), text_of(elements, "SOPInstanceUID")
        self._write(FileMeta(*identity, syntax), pieces)

    def _write(self, meta: FileMeta, pieces: Iterable[bytes]) -> None:
        meta = replace(meta, implementation=implementation(self._profile, self._plan))
        path = self._plan.folder / "objects" / f"{meta.sop_instance_uid}.dcm"
        path.parent.mkdir(parents=True, exist_ok=True)
        with (draft := path.with_suffix(".new")).open("wb") as file:  # a correction reads the old
            file.write(meta.encode())
            file.writelines(pieces)
        self._exam.add(Instance.at(draft.replace(path)))


def _needle(shot: Shot) -> list[float]:
    """The entry point and the tip of a needle that ends at the centre of the region."""
    x, y, z = shot.event.region.centre
    return [x - 60, y - 130, z, x, y, z]
