"""This module has the state and the checks of the custody test. The test adds the rules."""

import shutil
import tempfile
import time
from pathlib import Path

import time_machine
from hypothesis.stateful import RuleBasedStateMachine, invariant

from tests.support.custody.model import ARCHIVE, IOCM, VIEWER, Model
from tests.support.custody.rig import StorageRig

HOUR, DAY = 3600, 86400


class CustodyMachine(RuleBasedStateMachine):
    """The machine holds the services and the model. `observe` compares them after each rule."""

    rig_type = StorageRig

    def __init__(self, peers, template):
        super().__init__()
        self.peers, self.model = peers, Model()
        for peer in peers.values():
            peer.reset()
        self.folder = Path(tempfile.mkdtemp(dir=template.parent))
        self.template = template
        self.travel = time_machine.travel(time.time())
        self.clock, self.latest_time = self.travel.start(), time.time()
        self.rig = self.rig_type(
            shutil.copytree(template, self.folder / "data"), self.hub_settings()
        )
        self.uids = {}  # The current SOP Instance UID of each slot.
        self.requests = []  # The commitment requests that the archive has not reported on.
        self.committed = {}  # by UID: what the archive has committed, and still holds
        self.released = set()  # The images that the hub has rightly deleted.
        self.were_deleted = set()
        self.received_at, self.were_visible, self.names = {}, set(), 0

    def hub_settings(self, *, has_retention=False):
        routes = [
            {"to": [route.to]}
            | ({"calling": [route.calling]} if route.calling else {})
            | ({"when": {"PatientID": route.patient}} if route.patient else {})
            for route in self.model.routes
        ]
        return {
            "peers": self.peers[ARCHIVE].as_peer(commitment=True)
            | self.peers[VIEWER].as_peer()
            | self.peers[IOCM].as_peer(rejection_notes=True),
            "routes": routes,
            "jobs": {"longest_pause": 0.05},
            "retention": {"interval": DAY} | ({"days": 1} if has_retention else {}),
        }

    @invariant()
    def observe(self):
        """Wait until the hub is idle, and compare its files, index and peers with the model."""
        model = self.model
        self.rig.wait_until_idle([title for title, peer in self.peers.items() if peer.is_up])
        self.requests += self.rig.commitment_requests(ARCHIVE)

        files = [stored.number for stored in self.rig.files()]
        expected = {image.number for image in model.acknowledged if image not in self.released}
        assert expected - {*files} == set(), "an acknowledged image is lost"
        assert {*files} == expected, "a deleted image is still on disk"
        for image in model.held:
            has_new_uid, is_current = isinstance(image.slot, tuple), image in model.current.values()
            assert files.count(image.number) <= 1 + has_new_uid + is_current, "a spare file stays"

        shown = self.rig.visible()
        wanted = {(image.number, *model.identity(image)) for image in model.visible()}
        assert {(each.number, each.patient, each.study) for each in shown} == wanted
        slots = {image.number: image.slot for image in model.held}
        self.uids |= {slots[each.number]: each.uid for each in shown}
        hidden = {model.identity(image) for image in model.hidden()}
        assert {identity for identity, _ in conflicts_in(self.rig)} == hidden

        self.were_visible |= {each.number for each in shown}
        for title, peer in self.peers.items():
            assert {each.number for each in peer.arrivals} <= self.were_visible, "sent, but hidden"
            for slot, image in model.current.items():
                if any(each.number == image.number for each in peer.holds.values()):
                    model.owed.discard((slot, title))
            assert not peer.withdrawn & peer.holds.keys(), "a withdrawn UID was used again"

        if model.orders:
            found = (each.attributes for each in self.rig.call("worklist/orders"))
            assert {each["AccessionNumber"]: each["PatientID"] for each in found} == model.orders

    def _check_release(self, image, as_shown):
        """Check promise 8. Earlier versions in the same patient's same study are deleted too."""
        uid = self.uids[image.slot]
        at_archive = self.committed.get(uid)
        assert at_archive and at_archive == self.peers[ARCHIVE].holds.get(uid), "not committed"
        assert (at_archive.number, at_archive.patient) == (
            image.number,
            self.model.identity(image)[0],
        )
        assert as_shown in (None, at_archive), "the archive lacks a correction"
        is_owed = any(slot == image.slot for slot, _ in self.model.owed)
        assert not is_owed or not as_shown, "a peer is still owed it"
        assert all(each.slot != image.slot for each in self.model.hidden()), "it has a conflict"
        assert time.time() - self.received_at[image] > DAY - 60, "it is not old enough"

    def _check_the_peer_with_notes(self):
        """Check that the IOCM peer has each current image at most once, and no outdated one."""
        peer = self.peers[IOCM]
        for slot, image in self.model.current.items():
            if (slot, IOCM) not in self.model.waived and image not in self.were_deleted:
                patient, is_rejected = self.model.corrected(image)
                held = [each.patient for each in peer.holds.values() if each.number == image.number]
                assert held in ([], [patient] * (not is_rejected)), "it has an old identity"

    def _check_nothing_is_hoarded(self):
        """Check that retention has deleted every study that it may delete."""
        disputed = {image.slot for image in self.model.hidden()}
        by_study = {}
        for stored in self.rig.visible():
            (slot,) = (slot for slot, uid in self.uids.items() if uid == stored.uid)
            may_go = self.peers[ARCHIVE].holds.get(stored.uid) == stored and slot not in disputed
            may_go &= (slot, ARCHIVE) not in self.model.waived
            # A deletion removes the custody records, so the hub does not know of the earlier copy.
            may_go &= self.model.current[slot] not in self.were_deleted
            by_study.setdefault((stored.patient, stored.study), []).append(may_go)
        assert not any(map(all, by_study.values())), "a committed study stays"
        kept = {each.study for each in self.rig.call("kept-studies")}
        assert kept >= {study for _, study in by_study}, "a study stays with no reason given"


def conflicts_in(rig):
    """Return each conflict as its hidden patient and study, with its number of instances."""
    return {
        ((each.hidden["PatientID"], each.hidden["StudyInstanceUID"]), each.instances)
        for each in rig.call("conflicts")
    }
