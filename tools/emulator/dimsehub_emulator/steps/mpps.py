"""Report the performed step, with the attributes that the device's statement lists."""

from datetime import datetime

from dimsehub.dicom import mpps
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.scu import context_of
from dimsehub.dicom.writer import encode_data_set
from dimsehub_emulator import character_sets
from dimsehub_emulator.exam import Exam, Instance, date_and_time
from dimsehub_emulator.objects.facts import DGY_CM2_PER_GY_M2, EXPOSURE_INDEX, dose_line
from dimsehub_emulator.objects.headers import DEFAULT_DESCRIPTION, OPERATOR, copy_values
from dimsehub_emulator.objects.irradiation import Irradiation, decimal_string
from dimsehub_emulator.profiles.attribute_lists import select_attributes
from dimsehub_emulator.profiles.reasons import DEFAULT_REASON, discontinuation_reason
from dimsehub_emulator.profiles.schema import Mpps, Profile
from dimsehub_emulator.step_runner import StepRunner

CREATE_ACTIONS = ("mpps-start", "mpps")  # of the actions
_MODALITIES = {"PET": "PT", "SC": "OT"}
_PHYSICIAN = "ScheduledPerformingPhysicianName"

Message = tuple[Operation, Attributes]


def build_messages(profile: Profile, action: str, exam: Exam, station: str) -> list[Message]:
    own, kind, messages = profile.mpps, profile.series[0].kind, []
    assert own
    if action in CREATE_ACTIONS:
        modality = text(exam.order, "Modality") or _MODALITIES.get(kind, kind)
        messages.append(_create_message(own, exam, station, modality))
    if action != "mpps-start":
        messages.append(_set_message(own, exam, is_last=action != "mpps-update"))
    return messages


def _create_message(own: Mpps, exam: Exam, station: str, modality: str) -> Message:
    values = _all_values(own, exam, mpps.IN_PROGRESS) | {"Modality": modality, **own.values}
    values |= own.create_values
    values |= {"PerformedStationAETitle": station, "PerformedStationName": station}
    made_up: Attributes = {
        keyword: exam.step_id for keyword in own.makes_up if not exam.is_scheduled
    }
    values[mpps.SCHEDULED_STEPS] = [exam.order | made_up]
    return Operation.N_CREATE, select_attributes(own.create, values)


def _set_message(own: Mpps, exam: Exam, *, is_last: bool) -> Message:
    ending = mpps.DISCONTINUED if exam.is_discontinued else mpps.COMPLETED
    values = _all_values(own, exam, ending if is_last else mpps.IN_PROGRESS)
    if is_last:
        values |= _date_and_time(own, "PerformedProcedureStepEnd", exam.now())
    if is_last and exam.is_discontinued:
        reason = discontinuation_reason(exam.reason or DEFAULT_REASON)
        values["PerformedProcedureStepDiscontinuationReasonCodeSequence"] = [reason]
    return Operation.N_SET, select_attributes(own.set, values | {**own.values})


async def send(runner: StepRunner, own: Mpps, exam: Exam, messages: list[Message]) -> None:
    async with runner.association([MPPS]) as association:
        context = context_of(association, MPPS)
        for operation, attributes in messages:
            is_new, state = operation is Operation.N_CREATE, text(attributes, mpps.STATUS)
            # The set of its N-CREATE, even where the N-SET does not say so.
            declared = character_sets.encode_for_device(runner.profile, exam.order)[
                tag_of(CHARACTER_SET)
            ].value
            assert isinstance(declared, bytes)
            elements = character_sets.encode_for_device(
                runner.profile, attributes | {CHARACTER_SET: declared.decode()}
            )
            if CHARACTER_SET not in attributes:
                del elements[tag_of(CHARACTER_SET)]
            command = (
                Command(operation, sop_class_uid=MPPS, sop_instance_uid=exam.step_uid)
                if is_new
                else Command(
                    operation,
                    requested_sop_class_uid=MPPS,
                    requested_sop_instance_uid=exam.step_uid,
                )
            )
            data = encode_data_set(elements, context.transfer_syntax)
            answer = (await runner.ask(association, context, command, data, state)).command
            exam.has_mpps, runner.step.summary = True, f"The step is {state.lower()}."
            if answer.sop_instance_uid not in (None, exam.step_uid):
                what = f"The answer to the {operation.label} names another step."
                device = "It goes on with its own UID, which the peer may then not know."
                runner.find("warning", "wrong-uid", what, device, "Have the peer keep the UID.")


def _all_values(own: Mpps, exam: Exam, state: str) -> Attributes:
    """All that any device says. Each sends a part of it."""
    events = [each for each in exam.irradiations if not each.is_ct]
    screened = [each for each in events if each.kind == "fluoroscopy"]
    grays = sum(each.grays for each in events)
    return {
        **exam.order,
        **_date_and_time(own, "PerformedProcedureStepStart", exam.began),
        mpps.STATUS: state,
        "StudyID": (exam.earlier or exam).step_id,
        "PerformedProcedureStepID": exam.step_id,
        "PerformedProcedureStepDescription": DEFAULT_DESCRIPTION,
        "PerformedSeriesSequence": [
            {**_performed_series_item(exam, each), **own.series_values} for each in exam.by_series()
        ],
        "TotalTimeOfFluoroscopy": str(round(sum(each.seconds for each in screened))),
        "TotalNumberOfExposures": str(len(events) - len(screened)),
        "DistanceSourceToDetector": decimal_string(events[0].view.source_to_detector)
        if events
        else "",
        "EntranceDose": str(round(grays * 10)),
        "EntranceDoseInmGy": decimal_string(grays * 1000),
        "ImageAndFluoroscopyAreaDoseProduct": decimal_string(
            sum(e.area_dose for e in events) * DGY_CM2_PER_GY_M2
        ),
        "CommentsOnRadiationDose": "\r\n".join(map(dose_line, events))[:1024],
        "AnatomicStructureSpaceOrRegionSequence": [each.region.code for each in events[:1]],
        "ExposureDoseSequence": list(map(_exposure_dose_item, events)),
        **copy_values(exam.order, own.copies),
    }


def _date_and_time(own: Mpps, prefix: str, when: datetime) -> Attributes:
    short = {f"{prefix}Time": f"{when:%H%M}"} if own.short_times else {}
    return date_and_time(prefix, when) | short


def _performed_series_item(exam: Exam, instances: list[Instance]) -> Attributes:
    header = instances[0].header
    return {
        "SeriesInstanceUID": text(header, "SeriesInstanceUID"),
        "SeriesDescription": text(header, "SeriesDescription"),
        "ProtocolName": text(header, "ProtocolName")
        or text(header, "SeriesDescription")
        or DEFAULT_DESCRIPTION,
        "OperatorsName": OPERATOR,
        "PerformingPhysicianName": text(exam.order, _PHYSICIAN),
        "ReferencedImageSequence": [each.reference for each in instances if each.is_image],
        "ReferencedNonImageCompositeSOPInstanceSequence": [
            each.reference for each in instances if not each.is_image
        ],
    }


def _exposure_dose_item(event: Irradiation) -> Attributes:
    return {
        "RadiationMode": "PULSED",
        "ProtocolName": event.protocol,
        "CommentsOnRadiationDose": dose_line(event),
        "FilterType": "NONE",
        "RelativeXRayExposure": str(EXPOSURE_INDEX),
        "KVP": str(event.kvp),
        "XRayTubeCurrentInuA": str(event.milliamperes * 1000),
        "ExposureTime": str(event.milliseconds),
        "ExposureTimeInuS": str(event.milliseconds * 1000),
        "DistanceSourceToDetector": decimal_string(event.view.source_to_detector),
        "EntranceDoseInmGy": decimal_string(event.grays * 1000),
        "ImageAndFluoroscopyAreaDoseProduct": decimal_string(event.area_dose * DGY_CM2_PER_GY_M2),
    }
