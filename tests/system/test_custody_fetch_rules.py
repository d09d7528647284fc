"""These tests add pulls, priors and their expiry to the random sequences of the custody test."""

import time
from collections import defaultdict
from datetime import datetime

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, precondition, rule, run_state_machine_as_test

from tests.support import workflow
from tests.support.custody.machine import DAY
from tests.support.custody.model import ARCHIVE, IOCM, VIEWER, Image, Model
from tests.support.custody.rig import Peer, StorageRig
from tests.support.fetching import FetchingRig
from tests.support.instances import encoded
from tests.support.query_archive import QueryArchive
from tests.system.test_custody_rules import BORN, EXAMS, FUZZ, PATIENTS, SLOTS, Custody, dataset_of

ARCHIVED = st.tuples(
    SLOTS | st.sampled_from(["2.25.21", "2.25.22"]),
    st.sampled_from([("A", "2.25.4"), ("B", "2.25.5")]) | EXAMS,
)


class FetchModel(Model):
    """In this model, only the receipts that the hub did not ask for are routed."""

    def __init__(self):
        super().__init__()
        self.purposes = defaultdict(set)  # by image: how it has arrived since it was last deleted
        self.callers = defaultdict(set)  # by image: who has sent it on their own
        self.were_pushed = (
            set()
        )  # the numbers of the images that were ever sent without being asked for

    def receive(self, image, sender, purpose="store"):
        if image not in self.held:
            self.purposes[image], self.callers[image] = set(), set()
        self.purposes[image].add(purpose)
        owed = set(self.owed)
        if purpose == "store":
            self.callers[image].add(sender)
            self.were_pushed.add(image.number)
        super().receive(image, sender)
        if purpose != "store":
            self.owed = owed

    def _routed(self, image, callers):
        callers = callers & self.callers[image]
        return super()._routed(image, callers) if callers else set()


class FetchCustody(Custody):
    """The hub also fetches from the archive, and lets priors expire."""

    rig_type = FetchingRig

    def __init__(self, peers, template):
        super().__init__(peers, template)
        self.model, self.archive, self.archived = FetchModel(), peers[ARCHIVE], []

    @initialize(images=st.lists(ARCHIVED, min_size=1, max_size=3))
    def fill_archive(self, images):
        """Give the archive images that the hub has never seen."""
        for number, (slot, exam) in enumerate(images, 1000):
            if slot not in self.archive.holds:
                self.archived.append(image := Image(number, slot, *exam))
                self.archive.add(dataset_of(image))

    def _originals(self):
        """Return the archive's images by UID, or nothing if the model cannot name one of them."""
        images = [*self.archived, *self.model.acknowledged]
        by_data = {encoded(dataset_of(each)): each for each in images if isinstance(each.slot, str)}
        found = {uid: by_data.get(each.data) for uid, each in self.archive.holds.items()}
        return found if self.archive.is_up and all(found.values()) else {}

    def _record_fetched(self, originals, purpose):
        for uid in self.archive.requested:
            image = originals[uid]
            self.uids.setdefault(image.slot, uid)
            self.model.receive(image, ARCHIVE, purpose)
            if image in self.released:
                self.were_deleted.add(image)
            self.released.discard(image)
            self.received_at[image] = time.time()
        self.archive.requested = []

    @precondition(lambda self: self._originals())
    @rule()
    def pull(self):
        originals = self._originals()

        view = self.rig.pull(ARCHIVE)

        self._record_fetched(originals, "pull")
        if view.state == "failed":
            assert self.model.hidden(), "a pull is incomplete without a conflict"
            self.rig.call("cancel-job", id=view.job)
        held_slots = {image.slot for image in self.model.held}
        assert {image.slot for image in originals.values()} <= held_slots, "it was not fetched"
        for image in self.model.visible() if view.is_verified else ():
            if image.slot in originals:
                self.model.purposes[image].add("pull")

    @precondition(lambda self: self._originals())
    @rule(patient=PATIENTS)
    def prefetch(self, patient):
        originals, now = self._originals(), datetime.now().astimezone()
        prior_rule = {
            "source": ARCHIVE,
            "method": "get",
            "to": [VIEWER],
            "count": 9,
            "keep_days": 1,
        }
        order = workflow.order(
            PatientID=patient,
            PatientName=f"Phantom^{patient}",
            PatientBirthDate=BORN,
            **{workflow.DATE: f"{now:%Y%m%d}", workflow.TIME: f"{now:%H%M}"},
        )
        self.rig.call("worklist/add", orders=[order])
        self.model.orders[order["AccessionNumber"]] = patient

        # The rule is removed again, so that no later action fetches anything unobserved.
        for extra in ({"priors": [prior_rule]}, {}):
            self.rig.configure(self.hub_settings() | extra)
            self.rig.wait_for_prefetches()

        self._record_fetched(originals, "prior")

    @precondition(lambda self: any("prior" in each for each in self.model.purposes.values()))
    @rule()
    def expire_priors(self):
        shown = {stored.number: stored for stored in self.rig.visible()}
        self.clock.shift(2 * DAY)
        for _ in range(2):  # One pass requests commitment, and the next deletes.
            self.rig.expire_priors()
            self._record_expired(shown)
            self.observe()
            self.commit(has_lost_them=False)
            self.observe()

    def _record_expired(self, shown):
        left = {stored.number for stored in self.rig.files()}
        for slot, image in list(self.model.current.items()):
            if image.number not in left:
                self._check_release(image, shown.get(image.number))
                removed = self.model.remove(slot)
                assert all(self.model.purposes[each] == {"prior"} for each in removed), "no prior"
                self.released.update(removed)
                self.model.end_rejections(slot)

    @invariant()
    def nothing_fetched_is_routed(self):
        assert {each.number for each in self.peers[IOCM].arrivals} <= self.model.were_pushed


@pytest.fixture
def new_machine(tmp_path):
    (template := tmp_path / "template").mkdir()
    StorageRig(template, {}).close()  # migrated once
    with QueryArchive(ARCHIVE) as archive, Peer(VIEWER) as viewer, Peer(IOCM) as iocm:
        yield lambda: FetchCustody({ARCHIVE: archive, VIEWER: viewer, IOCM: iocm}, template)


@pytest.mark.timeout(0 if FUZZ else 600)
def test_no_sequence_routes_what_was_fetched_or_lets_the_only_copy_expire(new_machine):
    budget = settings(max_examples=FUZZ // 100 or 4, stateful_step_count=20, derandomize=not FUZZ)
    run_state_machine_as_test(new_machine, settings=budget)


def test_a_prior_expires_and_can_then_be_pulled_for_good(new_machine):
    machine = new_machine()
    try:
        machine.fill_archive([("2.25.21", ("A", "2.25.4"))])
        machine.begin([], [("2.25.11", ("B", "2.25.2"), "CT1")])
        for action, expected in [
            (lambda: machine.prefetch("A"), {1, 1000}),
            (machine.expire_priors, {1}),
            (lambda: machine.prefetch("A"), {1, 1000}),
            (machine.pull, {1, 1000}),
            (machine.expire_priors, {1, 1000}),
        ]:
            action()
            machine.observe()
            assert {each.number for each in machine.rig.visible()} == expected
    finally:
        machine.teardown()
