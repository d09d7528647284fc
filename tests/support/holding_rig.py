"""This module runs the storage service in the test's process, with a PACS and two AI services."""

import shutil
from contextlib import ExitStack, contextmanager

import pydicom

from tests.support.ai_service import Receiver
from tests.support.custody.rig import StorageRig
from tests.support.hubs import merged

SECRET = {"secret": "a secret that is only for tests"}
PROFILE = {"retain": ["shifted-dates"]}


class HoldingRig(StorageRig):
    """Everything is routed to the PACS. Tests send studies to the AI services by hand."""

    def __init__(self, folder, pacs, ai, other_ai):
        self.pacs, self.ai, self.other_ai = pacs, ai, other_ai
        self.defaults = {
            "peers": pacs.as_peer(commitment=True)
            | ai.as_peer(deidentify=PROFILE, reidentify=True)
            | other_ai.as_peer(deidentify=PROFILE, reidentify=True),
            "routes": [{"to": ["PACS"]}],
            "deidentification": SECRET,
        }
        super().__init__(folder, self.defaults)

    def change_settings(self, **changes):
        self.configure(merged(self.defaults, changes))

    def receive(self, *datasets, sender="CT1"):
        for each in datasets:
            self.store(each, sender)
        self.settle()

    def settle(self):
        self.wait_until_idle(["INCOMING", "PACS", "AI", "AI2"])

    def sent_to_ai(self, images, peer=None):
        """Store a study and send it to an AI service. Return what that service has received."""
        peer = peer or self.ai
        self.receive(*images)
        before = len(peer.received)
        first = images[0]
        self.call("send", study=first.StudyInstanceUID, patient_id=first.PatientID, peer=peer.title)
        self.settle()
        return peer.since(before)

    def shown(self, dataset):
        """Return the current version of an instance, or None if queries do not find it."""
        pages = self.call("locate", level="IMAGE", keys={"SOPInstanceUID": dataset.SOPInstanceUID})
        keys = [each.blob_key for page in pages for each in page.instances]
        return pydicom.dcmread(self.folder / "blobs" / keys[0]) if keys else None

    def at_pacs(self, dataset):
        return [
            each for each in self.pacs.since(0) if each.SOPInstanceUID == dataset.SOPInstanceUID
        ]

    def paths_of(self, dataset):
        """Return the paths of all the stored versions of an instance."""
        return [
            path
            for path in self.folder.glob("blobs/instances/**/*.dcm")
            if dataset.SOPInstanceUID.encode() in path.read_bytes()[:400]
        ]

    def only_hold(self):
        (hold,) = self.call("holds")
        return hold

    def resolve(self, action, **request):
        (outcome,) = self.call("resolve-hold", id=self.only_hold().id, action=action, **request)
        self.settle()
        return outcome

    def delete_by_retention(self):
        """Have the PACS commit all that it was sent, and let retention delete it."""
        for request, uids in self.commitment_requests("PACS"):
            self.report_commitment(request, uids, [])
        self.change_settings(retention={"days": 0})
        self.run_retention()
        self.change_settings()

    def reset(self):
        """Go back to the default settings, and discard what is held."""
        self.change_settings()
        self.settle()
        for hold in self.call("holds"):
            self.call("resolve-hold", id=hold.id, action="discard")

    @contextmanager
    def rebuilt(self, folder):
        """Provide a rig that has only this rig's files, and none of its settings or tables."""
        StorageRig(folder, {}).close()
        ignored = shutil.ignore_patterns("store-id")
        shutil.copytree(self.folder / "blobs", folder / "blobs", dirs_exist_ok=True, ignore=ignored)
        rig = HoldingRig.__new__(HoldingRig)
        StorageRig.__init__(rig, folder, {})
        try:
            rig.call("reindex")
            yield rig
        finally:
            rig.close()


@contextmanager
def holding_rig(folder):
    with ExitStack() as stack:
        peers = [stack.enter_context(Receiver(title)) for title in ("PACS", "AI", "AI2")]
        rig = HoldingRig(folder, *peers)
        stack.callback(rig.close)
        yield rig
