"""Run site hooks in their child processes, and check what becomes of their items."""

import os
import textwrap

import psutil
import pytest

from dimsehub.dicom.query.models import MatchOptions
from dimsehub.errors import Unavailable
from tests.support import workflow
from tests.support.ai_service import ct_series, derived_image
from tests.support.holding_rig import holding_rig
from tests.support.instances import data_set_bytes, encoded

# The item says what this hook must do, so that most tests can share one process.
OBEDIENT = """
    import os, subprocess, time
    from dimsehub.hooks import Hold

    def obey(item, context):
        print("This must not disturb the hub.")
        code = item.get("ImageComments") or item.get("PatientComments")
        exec(code or "", globals(), names := {"item": item, "context": context})
        return names.get("returned")

    def obey_message(message, context):
        for segment in message:
            if str(segment[0]) == "ZPY":
                exec(str(segment[1]))
"""


@pytest.fixture(scope="module")
def hook_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("hooks") / "obedient.py"
    path.write_text(textwrap.dedent(OBEDIENT))
    return path


@pytest.fixture(scope="module")
def shared_rig(tmp_path_factory, hook_file):
    with holding_rig(tmp_path_factory.mktemp("rig")) as rig:
        rig.defaults["hooks"] = {
            "obey": {"on": "instance", "file": hook_file, "calling": ["CT1", "AI"]},
            "device": {"on": "worklist", "file": hook_file, "function": "obey"},
            "ris": {"on": "hl7", "file": hook_file, "function": "obey_message"},
        }
        yield rig


@pytest.fixture
def rig(shared_rig):
    shared_rig.reset()
    return shared_rig


def image_that(code, **values):
    return ct_series(1, ImageComments=code, **values)[0]


def hook_processes():
    children = psutil.Process().children(recursive=True)
    living = [each for each in children if each.status() != psutil.STATUS_ZOMBIE]
    return [each for each in living if "dimsehub.platform.hooks.worker" in each.cmdline()]


def test_without_a_hook_there_is_no_process_no_job_and_no_note(tmp_path):
    before = hook_processes()
    with holding_rig(tmp_path) as rig:
        rig.receive(image := image_that("raise ValueError"))

        assert rig.at_pacs(image) and hook_processes() == before
        assert [queue.name for queue in rig.call("queues")] == ["PACS"]
        assert not list(tmp_path.glob("blobs/notes/**/*.json"))


def test_an_instance_that_is_only_read_is_routed_byte_for_byte(rig):
    image = image_that("item.pixel_array; str(item)")
    ignored = image_that("raise ValueError")

    rig.receive(image)
    rig.receive(ignored, sender="MR1")

    assert [encoded(each) for each in rig.at_pacs(image)] == [encoded(image)]
    assert len(rig.paths_of(image)) == 1 and rig.at_pacs(ignored)


def test_a_change_is_a_new_version_and_a_rebuild_finds_it_without_the_hook(rig, tmp_path):
    code = (
        "item.StationName += '!'; item.SeriesDescription = '\\u982d'; item.PixelData = bytes(128)"
    )
    image = image_that(code + "; context.tag('head')", StationName="old")
    rig.change_settings(peers={"CT1": {"rules_in": [{"set": "StationName", "to": "ruled"}]}})

    rig.receive(image)
    rig.call("reindex")

    (sent,) = rig.at_pacs(image)
    assert (sent.StationName, sent.SeriesDescription) == ("ruled!", "頭")
    assert (sent.PatientName, sent.PixelData) == ("Müller^Jörg", bytes(128))
    assert sent.OriginalAttributesSequence[-1].ModifiedAttributesSequence[0].StationName == "ruled"
    stored = list(map(data_set_bytes, rig.paths_of(image)))
    assert len(stored) == 2 and encoded(image) in stored
    with rig.rebuilt(tmp_path) as rebuilt:
        assert rebuilt.shown(image) == rig.shown(image)
        assert [each.study for each in rebuilt.call("tags", tag="head")] == [image.StudyInstanceUID]


def test_a_hook_decides_the_routes_also_after_a_correction(rig):
    image = image_that("context.skip_routes(); context.route_to('AI2', 'AI2')")
    before = len(rig.other_ai.received)

    rig.receive(image)
    rig.call("correct-patient", patient_id=image.PatientID, values={"PatientName": "New^Name"})
    rig.settle()

    assert not rig.at_pacs(image) and len(rig.other_ai.received) == before + 1


def test_a_new_hook_tags_and_routes_an_instance_that_is_sent_again(rig):
    image = image_that("context.tag('again'); context.route_to('AI2')")
    rig.receive(image, sender="MR1")
    before = len(rig.other_ai.received)

    rig.receive(image)

    (tagged,) = rig.call("tags", study=image.StudyInstanceUID)
    assert tagged.tag == "again" and len(rig.other_ai.received) == before + 1
    assert len(rig.paths_of(image)) == 1


def test_a_hook_sees_a_result_with_its_identity(rig):
    (image,) = ct_series(1)
    code = "context.is_result and context.tag(item.PatientID)"

    rig.receive(derived_image(rig.sent_to_ai([image])[0], ImageComments=code), sender="AI")

    assert [each.tag for each in rig.call("tags", study=image.StudyInstanceUID)] == [
        image.PatientID
    ]


@pytest.mark.parametrize(
    ("code", "cause", "details"),
    [
        ("raise Hold(f'Is {item.PatientName} right?')", "hook held", "Is Müller^Jörg right?"),
        ("raise KeyError(item.PatientID)", "hook failed", "raised KeyError in obedient.py, line"),
        ("raise SystemExit", "hook failed", "raised SystemExit"),
        ("returned = True", "hook failed", "must return a Dataset"),
        ("context.route_to('NOBODY')", "hook failed", "not a peer"),
        ("context.tags = [1]", "hook failed", "ValidationError"),
        ("item.SOPInstanceUID = '1.2'", "hook failed", "changed SOPInstanceUID"),
        ("del item.SeriesInstanceUID", "hook failed", "no valid SeriesInstanceUID"),
        ("os.abort()", "hook failed", "crashed"),
    ],
)
def test_an_instance_that_a_hook_does_not_pass_is_held_until_released(rig, code, cause, details):
    image, innocent = image_that(code), image_that("")

    rig.receive(image, innocent)

    hold = rig.only_hold()
    assert hold.cause == cause and details in hold.details
    assert rig.at_pacs(innocent) and not rig.at_pacs(image) and rig.shown(image) is None
    (item,) = [each for each in rig.call("attention") if each.hold]
    assert image.PatientID not in str(item) and "Müller" not in str(item)
    rig.resolve("release")
    assert [encoded(each) for each in rig.at_pacs(image)] == [encoded(image)]


def test_a_timeout_ends_the_hook_and_its_children(rig, tmp_path):
    rig.change_settings(hooks={"obey": {"timeout": 2}})
    start = "[os.getpid(), subprocess.Popen(['sleep', '60']).pid]"
    pid_file = tmp_path / "pids"
    image = image_that(f"open('{pid_file}', 'w').write(str({start})[1:-1]); time.sleep(60)")

    rig.receive(image)

    assert "was ended after 2 seconds" in rig.only_hold().details
    for pid in map(int, pid_file.read_text().split(",") if pid_file.exists() else ()):
        assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_a_repaired_file_is_loaded_for_the_retry(rig, tmp_path):
    path = tmp_path / "repaired.py"
    path.write_text("def obey(dataset, context) oops")
    rig.change_settings(hooks={"obey": {"file": path}})
    rig.receive(*(images := ct_series(2)))
    assert "SyntaxError" in rig.only_hold().details

    path.write_text("def obey(dataset, context): dataset.StationName = 'repaired'")

    assert rig.resolve("retry").resolved == 2
    assert rig.shown(images[1]).StationName == "repaired"


def test_an_installed_package_provides_a_hook_by_entry_point(rig, tmp_path, monkeypatch):
    (tmp_path / "hospital.py").write_text("def mark(dataset, context): context.tag('installed')")
    (info := tmp_path / "hospital-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: hospital\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[dimsehub.hooks]\nmarker = hospital:mark\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    rig.change_settings(hooks={"marker": {"on": "instance"}})

    rig.receive(image := image_that(""), sender="MR1")

    assert [each.study for each in rig.call("tags", tag="installed")] == [image.StudyInstanceUID]


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        ("PatientID", "OTHER"),
        ("PatientName", "Other^Olga"),
        ("PatientBirthDate", "20000101"),
        ("StudyInstanceUID", "2.25.77"),
    ],
)
def test_a_hook_moves_an_image_to_another_patient_only_if_a_person_accepts(rig, keyword, value):
    image = image_that(f"item.{keyword} = '{value}'")

    rig.receive(image)

    hold = rig.only_hold()
    assert (hold.cause, hold.proposed[keyword]) == ("hook changed patient", value)
    assert not rig.at_pacs(image) and rig.resolve("retry").held
    rig.resolve("accept")
    assert [each.get(keyword) for each in rig.at_pacs(image)] == [value]


def test_accepting_allows_only_the_patient_that_was_shown(rig):
    rig.receive(image_that("item.PatientID = os.urandom(4).hex()"))

    assert rig.resolve("accept").held[0].cause == "hook changed patient"


def test_a_respelling_or_a_permitted_change_is_not_held(rig):
    rig.receive(respelt := image_that("item.PatientName = 'MULLER^JORG'"))
    rig.change_settings(hooks={"obey": {"may_change_patient": True}})
    rig.receive(prefixed := image_that("item.PatientID = 'X' + item.PatientID"))

    assert rig.shown(respelt).PatientName == "MULLER^JORG"
    assert rig.shown(prefixed).PatientID == f"X{prefixed.PatientID}"


def test_a_held_copy_that_is_released_late_does_not_replace_a_later_copy(rig):
    earlier = image_that("raise Hold('wait')")
    later = image_that("", **{each.keyword: each.value for each in earlier if each.VR == "UI"})
    later.PatientID = earlier.PatientID
    rig.receive(earlier, later)

    rig.resolve("release")

    assert [each.PixelData for each in rig.at_pacs(later)] == [later.PixelData]
    assert rig.shown(later).PixelData == later.PixelData and len(rig.paths_of(later)) == 2


def worklist_of(rig, patient_id):
    keys = {"PatientID": patient_id, "PatientName": "", "MedicalAlerts": ""}
    pages = rig.call("worklist/find", keys=keys, options=MatchOptions(), calling_ae="CT1")
    return [item for page in pages for item in page.items]


def place_orders(rig, *codes):
    patient = {"PatientID": workflow.unique_number(), "PatientName": "Müller^Jörg"}
    orders = [workflow.order(**patient, PatientComments=code) for code in codes]
    return patient["PatientID"], rig.call("worklist/add", orders=orders)


def test_a_worklist_hook_changes_or_hides_items_and_a_failure_withholds_only_its_item(rig):
    patient_id, orders = place_orders(
        rig,
        "item.MedicalAlerts = context.calling_ae + chr(0x982D)",
        "context.hide()",
        "item.PatientID = 'OTHER'",
        "1 / 0",
    )

    found = worklist_of(rig, patient_id)

    wanted = {"PatientID": patient_id, "PatientName": "Müller^Jörg", "MedicalAlerts": "CT1頭"}
    assert found == [wanted]
    causes = " ".join(each.cause for each in rig.call("worklist/attention"))
    assert "may_change_patient" in causes and "ZeroDivisionError" in causes
    rig.call("worklist/cancel", id=orders[2].id)
    rig.call("worklist/edit", id=orders[3].id, values={"PatientComments": "pass"})
    assert len(worklist_of(rig, patient_id)) == 2 and not rig.call("worklist/attention")


def test_a_worklist_hook_that_always_hangs_fails_the_query(rig):
    rig.change_settings(hooks={"device": {"timeout": 0.1}})
    patient_id, orders = place_orders(rig, *["time.sleep(60)"] * 3)

    with pytest.raises(Unavailable, match="does not respond"):
        worklist_of(rig, patient_id)

    for order in orders:
        rig.call("worklist/cancel", id=order.id)


@pytest.mark.parametrize(
    ("code", "effect"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("message.segment('PID')[3] = 'OTHER'", "without `may_change_patient`"),
        ("del message[0]", "invalid message"),
    ],
)
def test_an_hl7_message_that_a_hook_does_not_pass_is_refused_and_can_be_replayed(rig, code, effect):
    patient_id = workflow.unique_number()
    message = workflow.message(f"PID|||{patient_id}||Doe^Jo", f"ZPY|{code}", kind="ADT^A08")

    acknowledgement = rig.send_hl7(message)

    (entry,) = rig.call("worklist/hl7-messages", patient_id=patient_id)
    assert acknowledgement.msa.msa_1.value == "AR" and effect in entry.effect
    assert "A hook did not pass" in rig.call("worklist/hl7-refusals")[0].cause
    rig.configure(rig.defaults | {"hooks": {}})
    assert rig.call("worklist/replay-hl7-message", id=entry.id)[0].outcome == "applied"
