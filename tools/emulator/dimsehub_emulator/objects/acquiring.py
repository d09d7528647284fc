"""Make an exam's objects as files, and correct them. All of it blocks."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes
from dimsehub.dicom.codecs.transcode import rewritten
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.elements import PIXEL_DATA, Element, Elements, tag_of
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.rules import set_attributes, set_text, text_of
from dimsehub.dicom.writer import encode_data_set
from dimsehub_emulator.exam import Exam, Instance
from dimsehub_emulator.objects import headers, own_files
from dimsehub_emulator.objects.dose import dose_report
from dimsehub_emulator.objects.images import Shot, image
from dimsehub_emulator.objects.irradiation import Irradiation
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import DoseReport, Profile, Series
from dimsehub_emulator.spelling import written

_SMALLER = 8  # times, along each side
_FEW = 3  # images or frames
# What an image's series has, and a report's has not.
_OF_IMAGES = ("PerformingPhysicianName", "PerformedProcedureStepDescription")


def smaller(side: int, plan: Plan) -> int:
    return max(side // _SMALLER, 16) if plan.small else side


class Acquisition:
    def __init__(self, profile: Profile, plan: Plan, exam: Exam) -> None:
        self._profile, self._plan, self._exam = profile, plan, exam
        self._station = plan.calling_ae or profile.ae_title

    def series(self, series: Series) -> None:
        profile, exam, plan = self._profile, self._exam, self._plan
        size = {"rows": smaller(series.rows, plan), "columns": smaller(series.columns, plan)}
        few = {"count": min(series.count, _FEW), "frames": min(series.frames, _FEW)}
        series = series.model_copy(update=size | few if plan.small else {})
        header = headers.study_header(profile, exam) | headers.request_header(profile, exam)
        header |= headers.series_header(profile, exam, series, self._station)
        header["OperatorsName"] = headers.OPERATOR
        spiral = Irradiation("spiral", series.description, exam.now(), series.count)
        exam.irradiations += [spiral] if series.kind == "CT" else []
        kind = "fluoroscopy" if series.fluoroscopy else "acquisition"
        for index in range(series.count):
            event = Irradiation(kind, series.description, exam.now(), series.frames)
            own, pixels = image(Shot(exam, series, index, spiral if series.kind == "CT" else event))
            instance = self._keep(headers.as_declared(header | own, series), pixels)
            if series.kind not in ("CT", "PET", "SC"):
                exam.irradiations.append(replace(event, image=instance.reference))

    def report(self, made: DoseReport) -> None:
        profile, exam = self._profile, self._exam
        header = headers.study_header(profile, exam)
        header = {keyword: value for keyword, value in header.items() if keyword not in _OF_IMAGES}
        header |= headers.series_header(profile, exam, made, self._station)
        if own := dose_report(made.kind, exam, header, headers.device_uid(profile, self._station)):
            header |= own | headers.step_reference(profile, exam)
            self._keep(headers.as_declared(header, made))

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

    def _keep(self, header: Attributes, pixels: bytes = b"") -> Instance:
        pointer = header.pop("FrameIncrementPointer", None)
        elements = written(self._profile, header | {"SOPInstanceUID": uids.new_uid()})
        if pointer:
            group, number = divmod(tag_of(str(pointer)), 0x10000)
            value = group.to_bytes(2, "little") + number.to_bytes(2, "little")
            elements[tag_of("FrameIncrementPointer")] = Element("AT", value)
        if pixels:
            elements[PIXEL_DATA] = Element("OB" if header["BitsAllocated"] == "8" else "OW", pixels)
        return self._add(elements, uids.EXPLICIT, [encode_data_set(elements, uids.EXPLICIT)])

    def _add(self, elements: Elements, syntax: str, pieces: Iterable[bytes]) -> Instance:
        meta = FileMeta(
            text_of(elements, "SOPClassUID"), text_of(elements, "SOPInstanceUID"), syntax
        )
        path = self._plan.folder / "objects" / f"{meta.sop_instance_uid}.dcm"
        path.parent.mkdir(parents=True, exist_ok=True)
        with (draft := path.with_suffix(".new")).open("wb") as file:  # a correction reads the old
            file.write(meta.encode())
            file.writelines(pieces)
        self._exam.add(instance := Instance.at(draft.replace(path)))
        return instance
