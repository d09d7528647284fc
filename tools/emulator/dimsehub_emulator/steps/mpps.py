"""This module builds and sends MPPS messages, with the attributes that the profile lists."""

from datetime import datetime

from dimsehub.dicom import mpps
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.scu import require_context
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

CREATE_ACTIONS = ("mpps-start", "mpps")  # the workflow actions that send an N-CREATE
_MODALITIES = {"PET": "PT", "SC": "OT"}
_PHYSICIAN = "ScheduledPerformingPhysicianName"

Message = tuple[Operation, Attributes]


def build_messages(profile: Profile, action: str, exam: Exam, station: str) -> list[Message]:
    """Return the N-CREATE and N-SET messages that a workflow action sends."""
    behaviour = profile.mpps
    kind = profile.series[0].kind
    messages = []
    assert behaviour
    if action in CREATE_ACTIONS:
        modality = text(exam.order, "Modality") or _MODALITIES.get(kind, kind)
        messages.append(_create_message(behaviour, exam, station, modality))
    if action != "mpps-start":
        messages.append(_set_message(behaviour, exam, is_last=action != "mpps-update"))
    return messages


def _create_message(behaviour: Mpps, exam: Exam, station: str, modality: str) -> Message:
    values = _all_values(behaviour, exam, mpps.IN_PROGRESS) | {
        "Modality": modality,
        **behaviour.values,
    }
    values |= behaviour.create_values
    values |= {"PerformedStationAETitle": station, "PerformedStationName": station}
    # For an unscheduled exam, some devices invent values that a worklist would supply.
    invented: Attributes = {
        keyword: exam.step_id for keyword in behaviour.makes_up if not exam.is_scheduled
    }
    values[mpps.SCHEDULED_STEPS] = [exam.order | invented]
    return Operation.N_CREATE, select_attributes(behaviour.create, values)


def _set_message(behaviour: Mpps, exam: Exam, *, is_last: bool) -> Message:
    final_status = mpps.DISCONTINUED if exam.is_discontinued else mpps.COMPLETED
    values = _all_values(behaviour, exam, final_status if is_last else mpps.IN_PROGRESS)
    if is_last:
        values |= _date_and_time(behaviour, "PerformedProcedureStepEnd", exam.now())
    if is_last and exam.is_discontinued:
        reason = discontinuation_reason(exam.reason or DEFAULT_REASON)
        values["PerformedProcedureStepDiscontinuationReasonCodeSequence"] = [reason]
    return Operation.N_SET, select_attributes(behaviour.set, values | {**behaviour.values})


async def send(runner: StepRunner, behaviour: Mpps, exam: Exam, messages: list[Message]) -> None:
    """Send the messages on one association."""
    async with runner.association([MPPS]) as association:
        context = require_context(association, MPPS)
        for operation, attributes in messages:
            is_new = operation is Operation.N_CREATE
            state = text(attributes, mpps.STATUS)
            # An N-SET uses the character set of the N-CREATE, even if it does not declare it.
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
            response = (
                await runner.send_request(association, context, command, data, state)
            ).command
            exam.has_mpps = True
            runner.step.summary = f"The MPPS is {state.lower()}."
            if response.sop_instance_uid not in (None, exam.step_uid):
                runner.add_finding(
                    "warning",
                    "wrong-uid",
                    f"The response to the {operation.label} has another SOP Instance UID.",
                    device="The device continues with its own UID, which the peer might not know.",
                    remedy="Configure the peer to keep the device's UID.",
                )


def _all_values(behaviour: Mpps, exam: Exam, state: str) -> Attributes:
    """Return every MPPS attribute that any device sends. The profile selects from them."""
    events = [each for each in exam.irradiations if not each.is_ct]
    fluoroscopy = [each for each in events if each.kind == "fluoroscopy"]
    grays = sum(each.grays for each in events)
    return {
        **exam.order,
        **_date_and_time(behaviour, "PerformedProcedureStepStart", exam.began),
        mpps.STATUS: state,
        "StudyID": (exam.earlier or exam).step_id,
        "PerformedProcedureStepID": exam.step_id,
        "PerformedProcedureStepDescription": DEFAULT_DESCRIPTION,
        "PerformedSeriesSequence": [
            {**_performed_series_item(exam, each), **behaviour.series_values}
            for each in exam.by_series()
        ],
        "TotalTimeOfFluoroscopy": str(round(sum(each.seconds for each in fluoroscopy))),
        "TotalNumberOfExposures": str(len(events) - len(fluoroscopy)),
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
        **copy_values(exam.order, behaviour.copies),
    }


def _date_and_time(behaviour: Mpps, prefix: str, when: datetime) -> Attributes:
    short = {f"{prefix}Time": f"{when:%H%M}"} if behaviour.short_times else {}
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
