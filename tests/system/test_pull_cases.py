"""These tests run pulls, comparisons and priors in this process, with an unreliable archive."""

import threading
import time
from datetime import datetime, timedelta

import pytest
import time_machine

from dimsehub.errors import UsageError
from tests.support import fetching_site
from tests.support.custody.instances import changed, rival_of
from tests.support.fetching_site import prior, start_in, uids
from tests.support.instances import new_uid, study
from tests.support.processes import wait_until

DAY = 86400

# These fixtures are shared with a related test module.
shared = fetching_site.shared
site = fetching_site.site


@pytest.fixture
def clock():
    with time_machine.travel(time.time()) as traveller:
        yield traveller


# Pulls


def test_only_what_was_requested_bypasses_the_routes(site):
    from_device, pushed_too, only_pulled = images = prior(3)
    report = changed(only_pulled, SOPInstanceUID=new_uid())
    site.archive.add(*images)

    def store_meanwhile():
        site.rig.store(from_device, "CT1")
        site.rig.store(pushed_too, "PACS")
        site.rig.store(report, "PACS")

    site.archive.before_get = store_meanwhile

    view = site.rig.pull("PACS")
    site.rig.store(late := changed(report, SOPInstanceUID=new_uid()), "PACS")
    site.settle()

    assert (view.is_verified, view.instances) == (True, 3)
    assert site.viewer.holds.keys() == uids(from_device, pushed_too, report, late)
    (states,) = site.rig.call("study", study=report.StudyInstanceUID)
    assert states.peers["PACS"].counts == {"origin": 5}


def test_a_pull_and_a_prefetch_of_the_same_study_route_nothing(site):
    site.archive.add(*prior(2))
    is_pull_asking, is_prior_asking, has_pull_ended = (threading.Event() for _ in range(3))

    def let_the_pull_go_first():
        if is_pull_asking.is_set():
            is_prior_asking.set()
            has_pull_ended.wait(120)
        else:
            is_pull_asking.set()
            is_prior_asking.wait(120)

    site.archive.before_get = let_the_pull_go_first
    (view,) = site.rig.call("start-pull", peer="PACS", method="get", max_disk=100)
    assert is_pull_asking.wait(120)
    site.set_rule()
    site.order()
    assert site.rig.wait_for_pull(view.id).is_verified
    has_pull_ended.set()
    site.prefetches()

    assert (len(site.archive.requested), len(site.workstation.holds)) == (4, 2)
    assert not site.viewer.holds


def test_a_correction_routes_nothing_that_was_pulled_unless_the_pull_said_so(site):
    plain, routed = prior(AccessionNumber="1"), prior(AccessionNumber="2")
    site.archive.add(*plain, *routed)
    site.rig.pull("PACS", keys={"AccessionNumber": "1"})
    site.rig.pull("PACS", keys={"AccessionNumber": "2"}, route=True)

    site.rig.call("correct-patient", patient_id="7", values={"PatientID": "8"})
    site.settle()

    assert site.viewer.holds.keys() == uids(*routed)
    assert site.rig.pull("PACS", kind="compare").is_verified


def test_an_unreadable_instance_is_counted_and_a_retry_gets_only_that(site):
    images = prior(5)
    site.archive.add(*images)
    site.archive.unreadable = uids(images[2])

    view = site.rig.pull("PACS")

    (incomplete,) = site.rig.call("pull-differences", id=view.id)
    assert (view.state, view.is_verified, view.fetched) == ("failed", False, 4)
    assert incomplete.reason.startswith(
        "The hub has 4 of 5 instances. The C-GET ended with status C000"
    )
    assert incomplete.differences == {"only at the peer": [images[2].SOPInstanceUID]}

    site.archive.unreadable, site.archive.requested = set(), []
    site.rig.call("retry-job", id=view.job)

    assert site.rig.wait_for_pull(view.id).is_verified
    assert site.archive.requested == [images[2].SOPInstanceUID]
    site.settle()
    assert not site.viewer.holds


def test_another_patients_image_under_the_same_uid_is_a_conflict_and_not_a_match(site):
    (image,) = prior()
    site.archive.add(image)
    site.rig.store(rival_of(image), "CT1")

    view = site.rig.pull("PACS")

    (incomplete,) = site.rig.call("pull-differences", id=view.id)
    assert incomplete.differences == {"conflict": [image.SOPInstanceUID]}
    assert len(site.rig.call("conflicts")) == 1


def test_a_comparison_lists_both_sides_and_can_transfer_the_difference(site):
    both, theirs, ours = prior(3)
    (only_ours,), (rejected,) = prior(date=""), prior(PatientID="9")
    site.archive.add(both, theirs)
    for image in (both, ours, only_ours, rejected):
        site.rig.store(image, "CT1")
    site.rig.call("reject", instances=[rejected.SOPInstanceUID])

    view = site.rig.pull("PACS", kind="compare")

    assert (view.state, view.is_verified, view.incomplete) == ("done", False, 2)
    assert [each.differences for each in site.rig.call("pull-differences", id=view.id)] == [
        {"only at the peer": [theirs.SOPInstanceUID], "only in the hub": [ours.SOPInstanceUID]},
        {"only in the hub": [only_ours.SOPInstanceUID]},
    ]
    assert site.archive.holds.keys() == uids(both, theirs)

    assert site.rig.pull("PACS", kind="compare", fetch=True, send=True).is_verified
    assert site.archive.holds.keys() == site.in_hub() == uids(both, theirs, ours, only_ours)

    site.archive.add(rejected)
    view = site.rig.pull("PACS", kind="compare", fetch=True)
    (differing,) = site.rig.call("pull-differences", id=view.id)
    assert differing.differences == {"rejected in the hub": [rejected.SOPInstanceUID]}


def test_a_limit_on_instances_hides_no_difference(site):
    *images, last = prior(6)
    site.archive.add(*images)
    site.archive.limit = 2

    assert site.rig.pull("PACS").is_verified
    assert site.rig.pull("PACS", kind="compare").is_verified

    site.archive.add(last)
    view = site.rig.pull("PACS", kind="compare")
    (differing,) = site.rig.call("pull-differences", id=view.id)
    assert differing.reason.startswith("1 instance only at the peer. On both sides: 5.")
    site.settle()
    assert not site.viewer.holds


def test_a_list_reports_its_unmatched_rows_and_an_ignored_key_is_applied_by_the_hub(site):
    wanted = prior(AccessionNumber="A1")
    site.archive.add(*wanted, *prior(AccessionNumber="A2", Modality="MR"), *prior())
    entries = [{"row": n, "keys": {"AccessionNumber": f"A{n}"}} for n in (1, 2, 3)]

    view = site.rig.pull("PACS", entries=entries, keys={"ModalitiesInStudy": "CT"})

    assert (view.state, view.rows_not_found) == ("failed", [2, 3])
    assert site.in_hub() == uids(*wanted)


@pytest.mark.parametrize(
    ("limit", "reason", "complete"),
    [
        ({"studies_per_hour": 1}, "keep to its rate", 1),
        ({"megabits": 0.001}, "keep to its rate", 1),
        ({"hours": "{:%a}"}, "waits for its hours", 0),
        ({"max_disk": 1e-9}, "disk is more than", 0),
    ],
)
def test_a_pull_keeps_to_its_limits_across_a_restart(site, limit, reason, complete):
    site.archive.add(*study(1, side=256), *study(1, side=256))
    if "hours" in limit:
        limit = {"hours": limit["hours"].format(datetime.now().astimezone() + timedelta(days=3))}
    request = {"peer": "PACS", "method": "get", "max_disk": 100} | limit
    (view,) = site.rig.call("start-pull", **request)

    def waiting():
        (latest,) = site.rig.call("pull", id=view.id)
        return reason in latest.reason and latest

    wait_until(waiting)
    site.rig.call("cancel-job", id=view.job)
    site.rig.restart()
    site.rig.call("retry-job", id=view.job)

    latest = wait_until(waiting)
    assert latest.complete == len(site.in_hub()) == complete
    assert bool(latest.estimated_end) == bool(complete)


def test_a_request_that_would_select_too_much_is_refused(site):
    for request, message in [
        ({"keys": {"Modality": "CT"}}, "Use ModalitiesInStudy"),
        ({"keys": {"PatientID": ""}}, "needs a value"),
        ({"keys": {"StudyDate": "last year"}}, "StudyDate must be"),
        ({"peer": "PAX"}, "no peer PAX"),
    ]:
        with pytest.raises(UsageError, match=message):
            site.rig.call("start-pull", **{"peer": "PACS"} | request)
    assert site.rig.call("pulls") == []


# Priors


def test_a_rule_sends_the_newest_priors_of_the_same_patient_and_routes_none(site):
    chest = {"BodyPartExamined": "CHEST"}
    newest, second = prior(2, "20200505", **chest), prior(1, "20200404", StudyDescription="Chest")
    stranger = prior(1, "20200606", PatientName="Roe^Sam", PatientBirthDate="19990909", **chest)
    site.archive.add(*newest, *second, *stranger, *prior(1, "20200101", **chest))
    site.archive.add(*prior(1, "20200707", Modality="MR", **chest))
    site.archive.add(*prior(1, "20200707", BodyPartExamined="KNEE"))
    site.archive.add(*prior(1, "20200707", IssuerOfPatientID="SOUTH", **chest))
    site.order(IssuerOfPatientID="NORTH")  # an order from before the rule
    site.order(Modality="US")
    site.set_rule(when={"Modality": "CT"}, body_parts=["CHEST"], count=2)

    (prefetch,) = site.prefetches()

    assert [each.state for each in prefetch.priors] == ["doubtful", "fetched", "fetched"]
    assert site.workstation.holds.keys() == site.in_hub() == uids(*newest, *second)
    assert not site.viewer.holds
    assert [each.kind for each in site.rig.call("attention")] == ["prior"]

    doubtful = stranger[0].StudyInstanceUID
    site.rig.call("decide-prior", id=prefetch.id, study=doubtful, is_same_patient=True)
    site.prefetches()

    assert sorted(each.uid for each in site.workstation.arrivals) == sorted(
        uids(*newest, *second, *stranger)
    )
    assert site.rig.call("attention") == []


def test_priors_follow_merges_and_a_study_that_was_moved_to_another_patient_stays_behind(site):
    by_adt, by_hand = prior(PatientID="5"), prior(PatientID="6")
    misfiled = prior(AccessionNumber="WRONG")
    site.archive.add(*by_adt, *by_hand, *misfiled)
    site.rig.send_adt("PID|||7||Doe^Jane||19700101", "MRG|5", kind="ADT^A40")
    site.rig.store(misfiled[0], "CT1")
    sam = {"PatientID": "9", "PatientName": "Roe^Sam", "PatientBirthDate": "19990909"}
    site.rig.store(prior(**sam)[0], "CT1")
    site.rig.call("move-study", study=misfiled[0].StudyInstanceUID, to_patient="9")
    site.rig.store(prior(PatientID="6")[0], "CT1")
    site.rig.call("correct-patient", patient_id="6", values={"PatientID": "7"})
    site.set_rule(count=5)
    site.order()

    (prefetch,) = site.prefetches()

    assert site.workstation.holds.keys() == uids(*by_adt, *by_hand)
    assert prefetch.state == "failed"
    assert "belongs to another patient" in prefetch.reason


def test_a_prefetch_follows_its_order_when_that_is_moved_cancelled_or_reassigned(site):
    janes, sams = prior(), prior(PatientID="9", PatientName="Roe^Sam")
    site.archive.add(*janes, *sams)
    site.set_rule()
    cancelled, moved = site.order(48), site.order(72)
    assert [each.state for each in site.prefetches()] == ["waiting", "waiting"]

    site.rig.call("worklist/cancel", id=cancelled)
    site.rig.call("worklist/edit", id=moved, values={"PatientID": "9", "PatientName": "Roe^Sam"})
    assert sorted(each.state for each in site.prefetches()) == ["cancelled", "cancelled", "waiting"]
    assert not site.in_hub()

    site.rig.call("worklist/edit", id=moved, values=start_in(2))
    site.prefetches()
    assert site.workstation.holds.keys() == uids(*sams)


def test_a_prior_expires_only_if_the_archive_commits_it_and_nobody_else_wants_it(site, clock):
    plain, lost, annotated, pulled = (prior(AccessionNumber=f"A{n}") for n in range(4))
    needed = prior(Modality="MR")
    site.archive.add(*plain, *lost, *annotated, *pulled, *needed)
    rule = {"source": "PACS", "method": "get", "count": 5}
    rules = [rule | {"modalities": ["*"], "keep_days": 1}, rule | {"modalities": ["MR"]}]
    site.rig.configure(site.settings | {"priors": rules})
    site.order()
    site.prefetches()
    annotation = changed(annotated[0], SOPInstanceUID=new_uid())
    site.rig.store(annotation, "WS")
    site.rig.pull("PACS", keys={"AccessionNumber": "A3"})
    del site.archive.holds[lost[0].SOPInstanceUID]
    everything = site.in_hub()

    site.expire()
    assert site.in_hub() == everything

    clock.shift(2 * DAY)
    site.expire()
    site.expire()

    assert everything - site.in_hub() == uids(*plain)
    (deletion,) = site.rig.call("deletions")
    assert (deletion.cause, deletion.was_committed) == ("expired prior", True)
    assert [each.what for each in site.rig.call("attention")] == [
        "1 expired prior cannot be deleted"
    ]

    clock.shift(8 * DAY)
    site.expire()
    assert everything - site.in_hub() == uids(*plain, *needed)
