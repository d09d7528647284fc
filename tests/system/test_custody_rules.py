"""These tests run random sequences of custody actions, and compare the hub with a model.

A feature that stores, sends, changes or deletes instances gets a rule here. `make fuzz` runs more
sequences, with a new seed.
"""

import os
import shutil
import sys
import time
from contextlib import suppress
from functools import partial

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from dimsehub.errors import UsageError
from tests.support import workflow
from tests.support.custody.machine import DAY, HOUR, CustodyMachine, conflicts_in
from tests.support.custody.model import ARCHIVE, IOCM, VIEWER, Correction, Image, Route
from tests.support.custody.rig import Peer, StorageRig, Stored
from tests.support.instances import encoded, instance
from tests.support.processes import wait_until

BORN = "19500101"
FUZZ = int(os.environ.get("DIMSEHUB_FUZZ", "0"))

SLOTS = st.sampled_from(["2.25.11", "2.25.12", "2.25.13"])
EXAMS = st.sampled_from([("A", "2.25.1"), ("B", "2.25.2"), ("B", "2.25.1"), ("A", "2.25.3")])
PATIENTS = st.sampled_from("AB")
SENDERS = st.sampled_from(["CT1", "CT2", ARCHIVE])
PEERS = st.sampled_from([ARCHIVE, VIEWER, IOCM])
ROUTES = st.lists(
    st.builds(Route, PEERS, st.sampled_from([None, "CT2"]), st.sampled_from([None, "B"])),
    max_size=3,
)
PICKS = st.integers(0, 7)


def pick(choices, number):
    return choices[number % len(choices)]


def dataset_of(image):
    return instance(
        side=2,
        SOPInstanceUID=image.slot,
        PatientID=image.patient,
        PatientName=f"Phantom^{image.patient}",
        PatientBirthDate=BORN,
        StudyInstanceUID=image.study,
        SeriesInstanceUID=f"{image.study}.1",
        AccessionNumber="1",
        PixelData=image.number.to_bytes(8, "little"),
    )


class Custody(CustodyMachine):
    """Each rule does one action to both the hub and the model."""

    def teardown(self):
        try:
            if not sys.exception():
                self.let_everything_finish()
        finally:
            self.rig.close()
            self.travel.stop()
            shutil.rmtree(self.folder)

    # Stores

    @initialize(
        routes=ROUTES, stores=st.lists(st.tuples(SLOTS, EXAMS, SENDERS), min_size=1, max_size=4)
    )
    def begin(self, routes, stores):
        self.change_routes([*routes, Route(ARCHIVE), Route(IOCM)])
        for each in stores:
            self.store(*each)
            self.observe()

    @rule(slot=SLOTS, exam=EXAMS, sender=SENDERS)
    def store(self, slot, exam, sender):
        """Store an image, which may be a new instance, a new version or a conflict."""
        self.uids[slot] = slot
        self._send(Image(len(self.model.acknowledged) + 1, slot, *exam), sender)

    @precondition(lambda self: self._resendable())
    @rule(number=PICKS, sender=SENDERS, is_changed=st.booleans())
    def send_again(self, number, sender, is_changed):
        image = pick(self._resendable(), number)
        if is_changed:
            image = Image(len(self.model.acknowledged) + 1, image.slot, image.patient, image.study)
        self._send(image, sender)

    def _resendable(self):
        return [image for image in self.model.acknowledged if isinstance(image.slot, str)]

    def _send(self, image, sender):
        dataset = dataset_of(image)
        if sender == ARCHIVE:
            self.peers[ARCHIVE].holds[image.slot] = Stored.of(encoded(dataset))
        self.rig.store(dataset, sender)
        self.model.receive(image, sender)
        if image in self.released:  # with its custody records, so no note can name what peers have
            self.were_deleted.add(image)
        self.released.discard(image)
        self.received_at[image] = time.time()

    @precondition(lambda self: self.model.hidden())
    @rule(number=PICKS, resolution=st.sampled_from(["keep-both", "replace", "discard"]))
    def resolve_conflict(self, number, resolution):
        model, conflict = self.model, pick(self.rig.call("conflicts"), number)
        hidden = conflict.hidden["PatientID"], conflict.hidden["StudyInstanceUID"]
        visible = conflict.visible.get("PatientID"), conflict.visible.get("StudyInstanceUID")

        def rival_of(image):
            current = model.current.get(image.slot)
            return model.identity(current) if current else (None, None)

        images = [
            i for i in model.hidden() if (model.identity(i), rival_of(i)) == (hidden, visible)
        ]
        assert len({image.slot for image in images}) == conflict.instances

        def carry_out():
            if resolution == "discard":
                model.held = [image for image in model.held if image not in images]
                self.released.update(images)
            for slot in {image.slot for image in images} if resolution == "replace" else ():
                self.released.update(model.remove(slot))
            for image in images if resolution != "discard" else ():
                if resolution == "keep-both":
                    image.slot = (image.slot, *hidden)
                model.current.setdefault(image.slot, image)

        self.rig.call("resolve-conflict", id=conflict.id, resolution=resolution)
        model.change(carry_out)

    # Corrections

    @precondition(lambda self: self.model.visible())
    @rule(patient=PATIENTS, resend=st.booleans())
    def correct_name(self, patient, resend):
        self.names += 1
        values = {"PatientName": f"Phantom^{self.names}"}
        request = {"patient_id": patient, "values": values, "everyone": True, "resend": resend}
        self._correct("correct-patient", request, self._studies_of(patient))

    @precondition(lambda self: self.model.visible())
    @rule(patient=PATIENTS, resend=st.booleans())
    def merge(self, patient, resend):
        other = "AB".replace(patient, "")
        request = {"patient_id": patient, "everyone": True, "resend": resend}
        if self._studies_of(other):
            route, request = "merge-patients", request | {"into": other}
        else:
            route, request = "correct-patient", request | {"values": {"PatientID": other}}
        self._correct(route, request, self._studies_of(patient), new_patient=other)

    @precondition(lambda self: self.model.visible())
    @rule(number=PICKS)
    def reject(self, number):
        image = pick(self.model.visible(), number)
        target = image.slot, self.model.corrected(image)[0]
        self._correct("reject", {"instances": [self.uids[image.slot]]}, {target}, rejects=True)

    @precondition(lambda self: self.model.corrections)
    @rule(resend=st.booleans())
    def undo(self, resend):
        *_, ended = self.rig.call(
            "undo-correction", id=self.model.corrections[-1].id, resend=resend
        )
        assert ended.state == "undone"
        self.model.change(self.model.corrections.pop)

    def _studies_of(self, patient):
        identities = map(self.model.identity, self.model.visible())
        return {(study, patient) for owner, study in identities if owner == patient}

    def _correct(self, route, request, targets, **effect):
        with suppress(UsageError):  # as for a patient who is not there, or is ambiguous
            *_, ended = self.rig.call(route, **request)
            assert ended.state == "applied"
            correction = Correction(ended.id, targets, **effect)
            self.model.change(partial(self.model.corrections.append, correction))

    # The RIS

    @rule(patient=PATIENTS)
    def place_order(self, patient):
        values = {
            "PatientID": patient,
            "PatientName": f"Phantom^{patient}",
            "PatientBirthDate": BORN,
        }
        self.rig.call("worklist/add", orders=[order := workflow.order(**values)])
        self.model.orders[order["AccessionNumber"]] = patient

    @rule(patient=PATIENTS)
    def merge_by_adt(self, patient):
        model, other = self.model, "AB".replace(patient, "")
        merged, known = (
            self._studies_of(patient),
            {each.id for each in self.rig.call("corrections")},
        )

        self.rig.send_adt(
            f"PID|||{other}||Phantom^{other}||{BORN}", f"MRG|{patient}", kind="ADT^A40"
        )

        made = [each for each in reversed(self.rig.call("corrections")) if each.id not in known]
        assert [each.kind for each in made].count("merge-patients") == bool(merged)
        for each in made:  # the other one gives the survivor's studies the message's name
            correction = Correction(
                each.id, merged if each.kind == "merge-patients" else set(), other
            )
            model.change(partial(model.corrections.append, correction))
        model.orders = dict.fromkeys(model.orders, other)

    @rule(patient=PATIENTS, is_merge=st.booleans())
    def send_adt_about_a_stranger(self, patient, is_merge):
        """Send ADT for the same ID from another issuer. No order or study may change."""
        before, south = self.rig.visible(), f"{patient}^^^SOUTH"
        pid = f"PID|||{'C^^^SOUTH' if is_merge else south}||Stranger^Sam||19900909"

        self.rig.send_adt(
            pid, *[f"MRG|{south}"] * is_merge, kind="ADT^A40" if is_merge else "ADT^A08"
        )

        assert self.rig.visible() == before
        held = {study for each in self.rig.call("worklist/reviews") for study in each.studies}
        assert held >= {study for study, _ in self._studies_of(patient)}

    # Peers

    @rule(routes=ROUTES)
    def change_routes(self, routes):
        self.model.routes = routes
        self.rig.configure(self.hub_settings())

    @rule(peer=PEERS)
    def switch_peer(self, peer):
        self.peers[peer].set_up(not self.peers[peer].is_up)

    @precondition(lambda self: self.model.visible())
    @rule(pair=st.sampled_from([(VIEWER, ARCHIVE), (VIEWER, IOCM), (ARCHIVE, VIEWER)]))
    def fall_back(self, pair):
        """Have a peer fail until its fallback is owed its images. The peer stays owed them."""
        model, (primary, fallback) = self.model, pair
        self.peers[primary].set_up(False)
        had = {each.number for each in self.peers[fallback].arrivals}
        overdue = [
            image
            for image in model.visible()
            if (image.slot, primary) in model.owed and (image.slot, fallback) not in model.waived
            if fallback not in image.senders and image.number not in had
        ]
        hub_settings = self.hub_settings()
        hub_settings["peers"][primary]["fallback"] = {"to": fallback, "after": 0.001}
        self.rig.configure(hub_settings)

        def is_queued(image):
            self.rig.run_fallback()
            (found,) = self.rig.call("study", study=image.study)
            uid = self.uids[image.slot]
            return any(fallback in e.peers for e in found.instances if e.sop_instance_uid == uid)

        for image in overdue:
            wait_until(partial(is_queued, image))
            model.owed.add((image.slot, fallback))
        self.rig.configure(self.hub_settings())

    @rule(peer=PEERS)
    def cancel_jobs(self, peer):
        for job in self.rig.call("jobs", queue=peer, states=["queued", "running", "failed"]):
            self.rig.call("cancel-job", id=job.id)
            self.model.waived |= {(slot, peer) for slot in self.model.current}
        self.model.owed = {(slot, to) for slot, to in self.model.owed if to != peer}

    @precondition(lambda self: self.requests)
    @rule(has_lost_them=st.sampled_from([False, False, True]))
    def commit(self, has_lost_them):
        holds = self.peers[ARCHIVE].holds
        for request, uids in self.requests:
            for uid in uids if has_lost_them else ():
                if self.committed.get(uid) != holds.get(uid):
                    holds.pop(uid, None)
            self.committed |= {uid: holds[uid] for uid in uids if uid in holds}
            kept = [uid for uid in uids if uid in holds]
            self.rig.report_commitment(request, kept, {*uids} - {*kept})
        self.requests = []

    # Deletion and time

    @precondition(lambda self: self.model.current)
    @rule(number=PICKS)
    def delete_by_force(self, number):
        study = pick(list(self.model.current.values()), number).study
        self.rig.call("delete-study", study=study, force=True)
        for slot in [slot for slot, image in self.model.current.items() if image.study == study]:
            self.released.update(self.model.remove(slot))
            self.model.end_rejections(slot)

    @rule(seconds=st.sampled_from([-HOUR, HOUR, 2 * DAY]))
    def step_clock(self, seconds):
        self.latest_time = max(self.latest_time, time.time())
        self.clock.shift(seconds)

    @rule()
    def restart(self):
        self.rig.restart()

    @rule()
    def run_retention(self):
        shown = {stored.number: stored for stored in self.rig.visible()}
        self.rig.configure(self.hub_settings(has_retention=True))
        self.rig.run_retention()
        self.rig.configure(self.hub_settings())
        left = {stored.number for stored in self.rig.files()}
        for slot, image in list(self.model.current.items()):
            if image.number not in left:
                self._check_release(image, shown.get(image.number))
                self.released.update(self.model.remove(slot))
                self.model.end_rejections(slot)

    @precondition(lambda self: self.model.current)
    @rule()
    def let_everything_finish(self):
        for peer in self.peers.values():
            peer.set_up(True)
        self.clock.shift(max(self.latest_time - time.time(), 0) + 2 * DAY)
        for _ in range(3):  # One run requests a prior's commitment, and the next deletes it.
            for job in self.rig.call("jobs", states=["failed"]):
                self.rig.call("retry-job", id=job.id)
            self.observe()
            self.commit(has_lost_them=False)
            self.observe()
            self.run_retention()
        self.observe()
        visible = {image.slot for image in self.model.visible()}
        assert not {each for each in self.model.owed if each[0] in visible}, "it was never sent"
        self._check_nothing_is_hoarded()
        self._check_the_peer_with_notes()

    @precondition(lambda self: len(self.model.held) > 1)
    @rule()
    def rebuild_from_the_files(self):
        copy = shutil.copytree(self.template, self.folder / "rebuilt")
        shutil.copytree(self.rig.folder / "blobs", copy / "blobs", dirs_exist_ok=True)
        rebuilt = StorageRig(copy, {})
        try:
            assert {*rebuilt.visible()} == {*self.rig.visible()}
            assert conflicts_in(rebuilt) == conflicts_in(self.rig)
        finally:
            rebuilt.close()
            shutil.rmtree(copy)


@pytest.fixture
def new_machine(tmp_path):
    (template := tmp_path / "template").mkdir()
    StorageRig(template, {}).close()  # migrated once
    with Peer(ARCHIVE) as archive, Peer(VIEWER) as viewer, Peer(IOCM) as iocm:
        yield lambda: Custody({ARCHIVE: archive, VIEWER: viewer, IOCM: iocm}, template)


@pytest.mark.timeout(0 if FUZZ else 600)
@pytest.mark.parametrize(
    ("steps", "examples"),
    [(12, 8), (36, 6), pytest.param(36, 15, marks=pytest.mark.exhaustive)],
)
def test_no_sequence_loses_misfiles_or_needlessly_keeps_an_image(new_machine, steps, examples):
    budget = settings(
        max_examples=FUZZ // 100 or examples, stateful_step_count=steps, derandomize=not FUZZ
    )
    run_state_machine_as_test(new_machine, settings=budget)


def test_keep_both_ends_a_conflict_whose_visible_side_was_deleted(new_machine):
    machine = new_machine()
    try:
        machine.begin([], [("2.25.12", ("A", study), "CT2") for study in ("2.25.1", "2.25.3")])
        machine.delete_by_force(0)
        machine.observe()

        machine.resolve_conflict(0, "keep-both")

        assert machine.rig.call("conflicts") == []
    finally:
        machine.teardown()


def test_the_commitment_of_a_fallback_does_not_release_what_the_primary_is_owed(new_machine):
    machine = new_machine()
    try:
        machine.change_routes([Route(VIEWER)])
        machine.switch_peer(VIEWER)
        machine.store("2.25.11", ("A", "2.25.1"), "CT1")
        machine.observe()
        machine.fall_back((VIEWER, ARCHIVE))
        machine.observe()
        machine.commit(has_lost_them=False)
        machine.step_clock(2 * DAY)

        machine.run_retention()

        assert "2.25.11" in machine.committed
        assert len(machine.rig.files()) == 1
        machine.let_everything_finish()
        assert ("2.25.11" in machine.peers[VIEWER].holds, machine.rig.files()) == (True, [])
    finally:
        machine.teardown()


def test_a_merge_reaches_the_hidden_side_of_a_conflict(new_machine):
    machine = new_machine()
    of_a, of_b = ("A", "2.25.3"), ("B", "2.25.2")
    try:
        machine.begin(
            [], [("2.25.11", of_b, "CT2"), ("2.25.11", of_a, "CT2"), ("2.25.12", of_a, "CT2")]
        )

        machine.merge("A", resend=False)

        assert conflicts_in(machine.rig) == {(("B", "2.25.3"), 1)}
    finally:
        machine.teardown()


def test_an_image_that_returns_after_its_deletion_stays_if_no_route_archives_it(new_machine):
    machine = new_machine()
    try:
        machine.begin([], [("2.25.11", ("B", "2.25.2"), ARCHIVE)])
        machine.let_everything_finish()
        machine.change_routes([])
        machine.send_again(0, "CT1", is_changed=False)
        machine.observe()

        machine.let_everything_finish()

        assert machine.peers[ARCHIVE].holds["2.25.11"] in machine.rig.files()
    finally:
        machine.teardown()
