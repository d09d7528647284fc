"""This module has the peers of the scheduled workflow: worklist and MPPS SCUs, a RIS, and HL7."""

import socket
import socketserver
import threading
from contextlib import contextmanager

from hl7apy.parser import parse_message
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pynetdicom import evt, sop_class

from tests.support import dcmtk
from tests.support.instances import dataset, new_uid
from tests.support.peers import EXPLICIT, IMPLICIT, StorageScp, associated, extended_negotiation
from tests.support.processes import Process, free_port, is_listening

WORKLIST, MPPS = sop_class.ModalityWorklistInformationFind, sop_class.ModalityPerformedProcedureStep
STEP_SEQUENCE = "ScheduledProcedureStepSequence"
DATE, TIME = "ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"
STATION, STEP_ID = "ScheduledStationAETitle", "ScheduledProcedureStepID"
STATUS = "PerformedProcedureStepStatus"


def unique_number():
    """Return a unique string of 12 digits."""
    return new_uid()[-12:]


def order(**values):
    """Return the attributes of an order for a new patient. A value of None leaves one out."""
    defaults = {
        "PatientID": unique_number(),
        "PatientName": "Phantom^Water",
        "AccessionNumber": unique_number(),
    }
    defaults |= {"Modality": "CT", DATE: "20260102", TIME: "101500"}
    return {keyword: value for keyword, value in (defaults | values).items() if value is not None}


def place_orders(hub, *orders):
    """Add the orders, and return the attributes of each as the hub has completed them."""
    return [each["attributes"] for each in hub.worklist.call("worklist/add", {"orders": orders})]


def order_states(hub, **keys):
    """Return the sorted states of the orders that match the keys."""
    return sorted(each["state"] for each in hub.worklist.call("worklist/orders", {"keys": keys}))


def find_responses(hub, query, syntax=EXPLICIT, flags=(), calling="MODALITY"):
    """Send a worklist C-FIND, and return each response as its status and its identifier."""
    negotiation = [extended_negotiation(WORKLIST, *flags)] if flags else []
    with associated(hub, [(WORKLIST, [syntax])], calling, ext_neg=negotiation) as association:
        return list(association.send_c_find(query, WORKLIST))


def worklist(hub, step=None, flags=(), calling="MODALITY", **keys):
    """Return a worklist query's matches. The second argument has the scheduled step's keys."""
    query = dataset(**keys | ({STEP_SEQUENCE: [step]} if step is not None else {}))
    *pending, (final, _) = find_responses(hub, query, flags=flags, calling=calling)
    assert final.Status == 0, final
    return [identifier for _, identifier in pending]


def mpps_start(*orders, **values):
    """Return the MPPS N-CREATE data set for performing these orders."""
    copied = ("StudyInstanceUID", "AccessionNumber", "RequestedProcedureID", STEP_ID)
    defaults = {keyword: orders[0].get(keyword, "") for keyword in ("PatientID", "PatientName")}
    defaults |= {STATUS: "IN PROGRESS", "Modality": "CT", "PerformedSeriesSequence": []}
    items = [{keyword: each.get(keyword, "") for keyword in copied} for each in orders]
    return dataset(**defaults | {"ScheduledStepAttributesSequence": items} | values)


def mpps_end(images=(), status="COMPLETED", **values):
    """Return the MPPS N-SET data set that ends the MPPS, and lists these images."""
    references = [
        {"ReferencedSOPClassUID": each.SOPClassUID, "ReferencedSOPInstanceUID": each.SOPInstanceUID}
        for each in images
    ]
    series = [{"SeriesInstanceUID": new_uid(), "ReferencedImageSequence": references}]
    return dataset(**{STATUS: status, "PerformedSeriesSequence": series} | values)


def n_create(hub, attributes, uid=None, syntax=EXPLICIT, calling="MODALITY", expect=0):
    """Send an MPPS N-CREATE, check its status, and return the SOP Instance UID."""
    uid = uid or new_uid()
    with associated(hub, [(MPPS, [syntax])], calling) as association:
        assert association.send_n_create(attributes, MPPS, uid)[0].Status == expect
    return uid


def n_set(hub, uid, attributes, syntax=EXPLICIT, calling="MODALITY", expect=0):
    """Send an MPPS N-SET, check its status, and return the response's status data set."""
    with associated(hub, [(MPPS, [syntax])], calling) as association:
        response = association.send_n_set(attributes, MPPS, uid)[0]
    assert response.Status == expect, response
    return response


def explain_mpps(hub, uid):
    """Return the hub's comparison of an MPPS with its order and its images."""
    (found,) = hub.worklist.call("worklist/explain-step", {"id": uid})
    return found


class Ris(StorageScp):
    """This MPPS SCP records what it accepts. `answer` returns the status for each event."""

    def __init__(self, title="RIS", port=None, syntaxes=(EXPLICIT, IMPLICIT), answer=lambda _: 0):
        super().__init__(title, port, [(MPPS, list(syntaxes))], answer)
        self.messages = []

    def more_handlers(self):
        return [(evt.EVT_N_CREATE, self._on_message), (evt.EVT_N_SET, self._on_message)]

    def of(self, uid):
        """Return each message about an MPPS, as its data set and its bytes."""
        return [(data, raw) for each, data, raw in self.messages if each == uid]

    def statuses(self, uid):
        return [data.get(STATUS) for data, _ in self.of(uid)]

    def _on_message(self, event):
        request, is_create = event.request, event.event is evt.EVT_N_CREATE
        if (status := self.answer(event)) == 0:
            uid = request.AffectedSOPInstanceUID if is_create else request.RequestedSOPInstanceUID
            data = event.attribute_list if is_create else event.modification_list
            raw = request.AttributeList if is_create else request.ModificationList
            self.messages.append((uid, data, raw.getvalue()))
        return status, None


def write_worklist_file(path, flat):
    """Write a DCMTK worklist file, and add the attributes that wlmscpfs requires."""
    step_keywords = ("Modality", STATION, DATE, TIME, STEP_ID, "ScheduledProcedureStepDescription")
    flat = {STEP_ID: "1", "RequestedProcedureID": "1", "StudyInstanceUID": new_uid()} | flat
    flat = {
        STATION: "CT1",
        "ScheduledProcedureStepDescription": "Step",
        "RequestedProcedureDescription": "Procedure",
    } | flat
    item = dataset(
        **{k: v for k, v in flat.items() if k not in step_keywords},
        **{STEP_SEQUENCE: [{k: flat[k] for k in step_keywords}]},
    )
    item.file_meta = FileMetaDataset()
    item.file_meta.TransferSyntaxUID = EXPLICIT
    item.file_meta.MediaStorageSOPClassUID = "1.2.276.0.7230010.3.1.0.1"
    item.file_meta.MediaStorageSOPInstanceUID = new_uid()
    Dataset.save_as(item, path, enforce_file_format=True)


class Wlmscpfs(Process):
    """This is DCMTK's worklist SCP, for the files in `folder`. It cannot be bound to loopback."""

    host = "127.0.0.1"

    def __init__(self, folder, *options, port=None):
        self.title, self.port, self.folder = folder.name, port or free_port(), folder
        self.address = f"{self.title}@{self.host}:{self.port}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "lockfile").touch()
        super().__init__(
            dcmtk.command(
                "wlmscpfs", "--single-process", *options, "-dfp", folder.parent, self.port
            ),
            folder.with_suffix(".log"),
            lambda: is_listening(self.port),
            env=dcmtk.ENVIRONMENT,
        )


def segment(name, **fields):
    """Return an HL7 segment. Fields are named by their number, as in f3="…"."""
    numbered = {int(key[1:]): value for key, value in fields.items()}
    return "|".join([name, *(numbered.get(n, "") for n in range(1, max(numbered) + 1))])


def message(*segments, kind="ORM^O01", version="2.3.1", charset="", control_id=None):
    """Return an HL7 message with an MSH segment, followed by these segments."""
    control_id = control_id or unique_number()
    header = f"MSH|^~\\&|RIS|RAD|HUB|RAD|20260101120000||{kind}|{control_id}|P|{version}"
    if charset:
        header += f"||||||{charset}"
    return "\r".join([header, *segments]) + "\r"


def orm(placer, control="NW", patient=None, name="Phantom^Water", start="202601021015", **options):
    """Return an ORM^O01 message for a head CT, with identifiers derived from `placer`."""
    return message(
        segment("PID", f3=patient or f"P{placer}", f5=name),
        segment("ORC", f1=control, f2=placer, f7=f"^^^{start}"),
        segment("OBR", f4="CTHEAD^CT head^L", f18=f"A{placer}", f24="CT"),
        **options,
    )


def read_mllp_block(connection):
    """Read one MLLP block, and return its content."""
    data = b""
    while not data.endswith(b"\x1c\r"):
        if not (piece := connection.recv(65536)):
            raise ConnectionError
        data += piece
    assert data.startswith(b"\x0b")
    return data[1:-2]


@contextmanager
def hl7_connection(hub):
    with socket.create_connection((hub.host, hub.settings["hl7"]["port"]), 60) as connection:
        yield connection


def send_hl7(hub, text, encoding="utf_8"):
    """Send an HL7 message, and return the acknowledgement as hl7apy parses it."""
    with hl7_connection(hub) as connection:
        connection.sendall(b"\x0b" + text.encode(encoding) + b"\x1c\r")
        return parse_message(read_mllp_block(connection).decode(encoding), find_groups=False)


def send_accepted_hl7(hub, text, encoding="utf_8"):
    """Send an HL7 message, and check that it is acknowledged with AA."""
    acknowledgement = send_hl7(hub, text, encoding)
    assert acknowledgement.msa.msa_1.value == "AA", acknowledgement.to_er7()


class Hl7Receiver(socketserver.ThreadingTCPServer):
    """This MLLP server records what it accepts. `answer` returns each acknowledgement code."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, port, answer=lambda text: "AA"):
        self.messages, self.answer = [], answer
        super().__init__(("127.0.0.1", port), None)
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, request, _):
        text = read_mllp_block(request).decode("latin_1")
        if (code := self.answer(text)) == "AA":
            self.messages.append(text)
        acknowledgement = message(f"MSA|{code}|{text.split('|')[9]}", kind="ACK")
        request.sendall(b"\x0b" + acknowledgement.encode() + b"\x1c\r")
