"""Add round trips, hooks and held instances to the rules of the custody test.

The model sees a result only once it is filed. It is then an image like any other, which the rules
of `test_custody_rules` correct, forward, commit and delete.
"""

import shutil
import sys
from dataclasses import dataclass

import pydicom
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, precondition, rule, run_state_machine_as_test

from dimsehub.errors import UsageError
from tests.support.ai_service import Receiver, derived_image
from tests.support.custody.machine import CustodyMachine
from tests.support.custody.model import ARCHIVE, IOCM, VIEWER, Image
from tests.support.custody.rig import Peer, StorageRig, Stored
from tests.support.holding_rig import SECRET
from tests.support.instances import instance
from tests.system.test_custody_rules import (
    BORN,
    EXAMS,
    FUZZ,
    PICKS,
    ROUTES,
    SENDERS,
    SLOTS,
    Custody,
    pick,
)

HOOK = """
def decide(dataset, context):
    if dataset.ImageComments == "CHANGE-ME":
        dataset.ImageComments = "IS-CHANGED"
    assert dataset.ImageComments != "FAIL"
"""


@dataclass
class Source:
    """This class is an image that the AI service has, with what the model knows about it."""

    image: Image
    as_sent: pydicom.Dataset
    identity: tuple  # its latest patient and study
    is_undisturbed: bool = True


class CustodyWithHolds(Custody):
    """The AI service gets studies by hand, and returns results at any later time."""

    def __init__(self, peers, template, ai):
        self.ai = ai
        super().__init__(peers, template)
        self.sources = []
        self.held = {}  # each held image, by its number
        self.prepared = set()  # the numbers of all images that had to be prepared
        self.all_files = self.rig.files
        self.rig.files = self._files_that_the_model_knows

    def hub_settings(self, **options):
        found = CustodyMachine.hub_settings(self, **options)
        ai = self.ai.as_peer(deidentify="basic", reidentify=True, reidentify_days=10_000)
        hook = {"on": "instance", "file": self.template.parent / "hook.py", "calling": ["CT9"]}
        more = {"deidentification": SECRET, "hooks": {"decide": hook}}
        return found | {"peers": found["peers"] | ai} | more

    def _files_that_the_model_knows(self):
        """Leave out the held files, and the received files of which a version was made."""
        return [
            each
            for each in self.all_files()
            if each.number not in self.held and not each.patient.startswith("ANON")
            if b"IS-CHANGED" in each.data or b"CHANGE-ME" not in each.data
        ]

    def _resendable(self):
        return [each for each in super()._resendable() if each.number not in self.prepared]

    def teardown(self):
        """End each sequence with a result, so that every one tests what has happened meanwhile."""
        try:
            if self.sources and not sys.exception():
                self.return_result(0, "AI")
        finally:
            super().teardown()

    def _new_number(self):
        self.prepared.add(number := 1000 + len(self.prepared))
        return number

    @initialize(
        routes=ROUTES, stores=st.lists(st.tuples(SLOTS, EXAMS, SENDERS), min_size=1, max_size=3)
    )
    def begin(self, routes, stores):
        super().begin(routes, stores)
        self.send_to_ai(0)

    @precondition(lambda self: self.model.visible())
    @rule(number=PICKS)
    def send_to_ai(self, number):
        patient, study = self.model.identity(pick(self.model.visible(), number))
        before = len(self.ai.received)
        try:
            self.rig.call("send", study=study, patient_id=patient, peer="AI")
        except UsageError:  # several patients have this ID and this study
            return
        self.rig.wait_until_idle(["AI"])
        by_number = {image.number: image for image in self.model.visible()}
        for as_sent in self.ai.since(before):
            image = by_number[int.from_bytes(as_sent.PixelData, "little")]
            # The AI service keeps one image for each UID.
            self.sources = [
                each
                for each in self.sources
                if each.as_sent.SOPInstanceUID != as_sent.SOPInstanceUID
            ]
            self.sources.append(Source(image, as_sent, (patient, study)))

    @precondition(lambda self: self.sources)
    @rule(number=PICKS, sender=st.sampled_from(["AI", "AI", "AI", "CT1"]))
    def return_result(self, number, sender):
        source = pick(self.sources, number)
        if sender != "AI" and not source.is_undisturbed:
            return  # without a trip, an image from a modality is not a result
        number = self._new_number()
        result = derived_image(source.as_sent, PixelData=number.to_bytes(8, "little"))
        self.rig.store(result, sender)
        image = self.held[number] = Image(number, result.SOPInstanceUID, "", "", {sender})

        filed = self._file_if_visible(image)

        if sender == "AI" and source.is_undisturbed:
            assert filed, "a result is held without a reason"
        if filed and source.image in self.model.held:
            assert self.model.identity(image) == source.identity, "a result is misfiled"
        elif filed:  # later corrections of the study apply to it, as they would to its source
            as_deleted = Image(0, None, *source.identity)
            assert self.model.identity(image) == self.model.identity(as_deleted)
        assert sender == "AI" or not filed, "the sender is not the peer"

    @rule(exam=EXAMS, instruction=st.sampled_from(["PASS", "CHANGE-ME", "FAIL", "FAIL"]))
    def store_through_a_hook(self, exam, instruction):
        number = self._new_number()
        image = self.held[number] = Image(number, f"2.25.{number}", *exam, {"CT9"})
        dataset = instance(
            side=2,
            SOPInstanceUID=image.slot,
            PatientID=image.patient,
            PatientName=f"Phantom^{image.patient}",
            PatientBirthDate=BORN,
            StudyInstanceUID=image.study,
            ImageComments=instruction,
            PixelData=number.to_bytes(8, "little"),
        )

        self.rig.store(dataset, "CT9")

        assert self._file_if_visible(image) == (instruction != "FAIL")

    @precondition(lambda self: self.held)
    @rule(number=PICKS, owner=PICKS, action=st.sampled_from(["assign", "assign", "discard"]))
    def resolve_hold(self, number, owner, action):
        hold = pick(self.rig.call("holds"), number)
        if hold.hook and action == "assign":
            action = "release"
        request = {}
        if action == "assign":
            if not self.model.visible():
                return
            patient, study = self.model.identity(pick(self.model.visible(), owner))
            request = {"study": study, "patient_id": patient}

        (outcome,) = self.rig.call("resolve-hold", id=hold.id, action=action, **request)

        on_disk = {each.number for each in self.all_files()}
        gone = self.held.keys() - on_disk
        filed = [image for image in list(self.held.values()) if self._file_if_visible(image)]
        assert outcome.resolved == len(gone if action == "discard" else filed)
        assert not (filed if action == "discard" else gone)
        assert not request or all(self.model.identity(each) == (patient, study) for each in filed)
        for each in gone:
            del self.held[each]

    def _file_if_visible(self, image):
        """Tell the model about a held image if the hub now shows it, and return whether it does."""
        if image.number not in {each.number for each in self.rig.visible()}:
            return False
        for path in self.rig.folder.glob("blobs/instances/**/*.dcm"):
            maker = pydicom.dcmread(path).file_meta.get("SourceApplicationEntityTitle")
            if maker == "DIMSEHUB-DERIVED" and (stored := Stored.from_file(path)).uid == image.slot:
                image.patient, image.study = stored.patient, stored.study
        del self.held[image.number]
        self.model.receive(image, *image.senders)
        self.received_at[image] = 0  # it may have been held for any length of time
        return True

    @invariant()
    def observe(self):
        super().observe()
        on_disk = {each.number for each in self.all_files()}
        assert self.held.keys() <= on_disk, "a held image is lost"
        assert not on_disk & {each.number for each in self.released}, "a received file stays"
        assert sum(hold.instances for hold in self.rig.call("holds")) == len(self.held)
        for source in self.sources:
            if source.image in self.model.held:
                source.identity = self.model.identity(source.image)
            if source.image not in self.model.visible():
                # Deleting one source by hand ends the trip for all.
                for each in self.sources:
                    each.is_undisturbed &= each.image.study != source.image.study

    @precondition(lambda self: self.held)
    @rule()
    def rebuild_the_holds(self):
        copy = shutil.copytree(self.template, self.folder / "rebuilt")
        shutil.copytree(self.rig.folder / "blobs", copy / "blobs", dirs_exist_ok=True)
        rebuilt = StorageRig(copy, {})
        try:
            assert rebuilt.call("holds") == self.rig.call("holds")
        finally:
            rebuilt.close()
            shutil.rmtree(copy)


@pytest.mark.timeout(0 if FUZZ else 600)
def test_no_sequence_loses_or_misfiles_a_result_or_a_held_image(tmp_path):
    (template := tmp_path / "template").mkdir()
    StorageRig(template, {}).close()  # migrated once
    (tmp_path / "hook.py").write_text(HOOK)
    budget = settings(
        max_examples=FUZZ // 100 or 3,
        stateful_step_count=15,
        derandomize=not FUZZ,
        phases=tuple(Phase) if FUZZ else [Phase.generate],
    )
    with Peer(ARCHIVE) as archive, Peer(VIEWER) as viewer, Peer(IOCM) as iocm, Receiver("AI") as ai:
        peers = {ARCHIVE: archive, VIEWER: viewer, IOCM: iocm}
        run_state_machine_as_test(lambda: CustodyWithHolds(peers, template, ai), settings=budget)
