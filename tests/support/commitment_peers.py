"""This module has a storage commitment SCU and SCP, built on pynetdicom."""

import queue
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO

from pynetdicom import build_role, evt, pdu
from pynetdicom.dimse_messages import N_ACTION_RQ
from pynetdicom.dimse_primitives import N_ACTION

from tests.support import peers
from tests.support.instances import dataset, encoded, new_uid
from tests.support.peers import BIG_ENDIAN, CT, EXPLICIT, IMPLICIT, RawAssociation, StorageScp
from tests.support.processes import wait_until

PUSH_MODEL, PUSH_MODEL_INSTANCE = "1.2.840.10008.1.20.1", "1.2.840.10008.1.20.1.1"


def reference(image):
    """Return the item of a Referenced SOP Sequence for an image."""
    return {
        "ReferencedSOPClassUID": image.SOPClassUID,
        "ReferencedSOPInstanceUID": image.SOPInstanceUID,
    }


@dataclass
class Report:
    """This class is a storage commitment result (N-EVENT-REPORT), as a modality received it."""

    transaction_uid: str
    event_type: int
    committed: list
    failed: dict
    on_own_association: bool
    calling_ae: str
    retrieve_ae: str
    proposed_roles: tuple | None


class Modality(StorageScp):
    """This SCU requests storage commitment. Inside `with`, it also listens for reports.

    It responds to reports with each status in `answers` once, and then with success.
    """

    def __init__(self, title="MODALITY", accepts_roles=True, answers=()):
        super().__init__(title)
        self.reports, self.answers = queue.Queue(), list(answers)
        roles = {"scu_role": True, "scp_role": True} if accepts_roles else {}
        self.ae.add_supported_context(PUSH_MODEL, [IMPLICIT, EXPLICIT, BIG_ENDIAN], **roles)

    def more_handlers(self):
        return [(evt.EVT_N_EVENT_REPORT, self._on_report)]

    @contextmanager
    def open_association(self, hub, syntax=IMPLICIT, **options):
        """Yield an association for requests, on which reports can arrive too."""
        contexts = [(PUSH_MODEL, [syntax])]
        still_reporting = {"peer": self.title, "states": ["reporting"]}
        with peers.associated(
            hub, contexts, self.title, handlers=self.more_handlers(), **options
        ) as association:
            yield association
            # pynetdicom cannot release while it is still responding to a report.
            wait_until(lambda: not hub.commitment.call("commitment/transactions", still_reporting))

    def request(self, images, transaction_uid=None, **more):
        """Return the Action Information of a request for these images or references."""
        listed = [each if isinstance(each, dict) else reference(each) for each in images]
        uid = transaction_uid or new_uid()
        return dataset(TransactionUID=uid, ReferencedSOPSequence=listed, **more)

    def request_commitment(self, association, images, transaction_uid=None):
        """Send a request on the association, and return its Transaction UID."""
        request = self.request(images, transaction_uid)
        status, _ = association.send_n_action(request, 1, PUSH_MODEL, PUSH_MODEL_INSTANCE)
        assert status.Status == 0
        return request.TransactionUID

    def request_and_release(self, hub, images, syntax=IMPLICIT, called=None, **more):
        """Send a request, release at once, and return the Transaction UID.

        A report that crosses the release is ignored.
        """
        action, request = N_ACTION(), self.request(images, **more)
        action.MessageID, action.ActionTypeID = 1, 1
        action.RequestedSOPClassUID, action.RequestedSOPInstanceUID = (
            PUSH_MODEL,
            PUSH_MODEL_INSTANCE,
        )
        action.ActionInformation = BytesIO(encoded(request, syntax))
        with RawAssociation(
            hub, [(PUSH_MODEL, [syntax])], calling=self.title, called=called or hub.title
        ) as association:
            pdus, self.requested_at = association.pdus(N_ACTION_RQ(), action), time.perf_counter()
            association.send(*pdus)
            assert association.message().command_set.Status == 0
            reply = association.release()
            while isinstance(reply, pdu.P_DATA_TF):
                reply = association.read_pdu()
            assert isinstance(reply, pdu.A_RELEASE_RP)
        return request.TransactionUID

    def report(self):
        """Wait for the next report, and return it."""
        return self.reports.get(timeout=60)

    def _on_report(self, event):
        self.reported_at = time.perf_counter()  # Parsing the report must not count in benchmarks.
        result = event.event_information
        requestor = event.assoc.requestor
        role = requestor.role_selection.get(PUSH_MODEL)
        committed = result.get("ReferencedSOPSequence", [])
        failed = result.get("FailedSOPSequence", [])
        self.reports.put(
            Report(
                transaction_uid=result.TransactionUID,
                event_type=event.event_type,
                committed=[item.ReferencedSOPInstanceUID for item in committed],
                failed={item.ReferencedSOPInstanceUID: item.FailureReason for item in failed},
                on_own_association=event.assoc.is_requestor,
                calling_ae=requestor.ae_title,
                retrieve_ae=result.get("RetrieveAETitle"),
                proposed_roles=(role.scu_role, role.scp_role) if role else None,
            )
        )
        status = self.answers.pop(0) if self.answers else 0
        return status, None


class Archive(StorageScp):
    """This SCP stores instances and commits them.

    `reports` says on which association it reports: "same", "new" or "never". `verdict` is called
    with each SOP Instance UID. It returns 0 to commit the instance, a Failure Reason, or None to
    leave the instance out of the report.
    """

    def __init__(
        self, title="ARCHIVE", reports="same", verdict=lambda uid: 0, accepts=None, **options
    ):
        accepts = [*(accepts or [(CT, [EXPLICIT, IMPLICIT])]), (PUSH_MODEL, [EXPLICIT, IMPLICIT])]
        super().__init__(title, accepts=accepts, **options)
        self.reports, self.verdict, self.hub = reports, verdict, None
        self.requests = []

    def more_handlers(self):
        return [(evt.EVT_N_ACTION, self._asked)]

    def report_on_new_association(self, request):
        """Send the report for a request on a new association, and return the status."""
        role = [build_role(PUSH_MODEL, scp_role=True)]
        with peers.associated(self.hub, [PUSH_MODEL], self.title, ext_neg=role) as association:
            assert association.accepted_contexts[0].as_scp
            return self._report(association, request)

    def _asked(self, event):
        self.requests.append(request := event.action_information)

        def report():
            time.sleep(0.2)  # Let the N-ACTION response go first.
            if self.reports == "same":
                self._report(event.assoc, request)
            else:
                self.report_on_new_association(request)

        if self.reports != "never":
            threading.Thread(target=report, daemon=True).start()
        return 0, None

    def _report(self, association, request):
        verdicts = [
            (item, self.verdict(item.ReferencedSOPInstanceUID))
            for item in request.ReferencedSOPSequence
        ]
        report = dataset(TransactionUID=request.TransactionUID)
        report.ReferencedSOPSequence = [item for item, verdict in verdicts if verdict == 0]
        failed = [
            dataset(**{element.keyword: element.value for element in item}, FailureReason=reason)
            for item, reason in verdicts
            if reason
        ]
        if failed:
            report.FailedSOPSequence = failed
        event_type = 2 if failed else 1
        response, _ = association.send_n_event_report(
            report, event_type, PUSH_MODEL, PUSH_MODEL_INSTANCE
        )
        return response.get("Status")


def delivery_states(hub, image):
    """Return the delivery state of the image's study, by the AE title of each peer."""
    (study,) = hub.storage.call("storage/study", {"study": image.StudyInstanceUID})
    return {title: peer["state"] for title, peer in study["peers"].items()}


def transaction(hub, transaction_uid):
    """Return the hub's record of a commitment transaction, or {} if it has none."""
    listed = hub.commitment.call("commitment/transactions", {"limit": 1000})
    return next((each for each in listed if each["transaction_uid"] == transaction_uid), {})


def jobs(hub, **filters):
    """Return the storage service's jobs that match the filters."""
    return hub.storage.call("storage/jobs", filters)
