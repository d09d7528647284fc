"""These tests cover pulls and priors whose first impression of the archive is wrong."""

from tests.support import fetching_site
from tests.support.custody.instances import changed
from tests.support.fetching_site import prior, uids

# These fixtures are shared with a related test module.
shared = fetching_site.shared
site = fetching_site.site


def test_a_prior_is_not_sent_if_only_its_files_name_another_issuer(site):
    site.archive.add(*prior(IssuerOfPatientID="SOUTH"))
    site.archive.unsupported = {"IssuerOfPatientID"}
    site.set_rule()
    site.order(IssuerOfPatientID="NORTH")

    (prefetch,) = site.prefetches()

    assert "belongs to another patient" in prefetch.reason
    assert not site.workstation.holds


def test_a_study_that_the_archive_has_moved_to_another_patient_differs(site):
    (image,) = prior()
    site.archive.add(image)
    assert site.rig.pull("PACS").is_verified

    site.archive.add(changed(image, PatientID="9", PatientName="Roe^Sam"))

    assert not site.rig.pull("PACS", kind="compare").is_verified
    assert not site.rig.pull("PACS").is_verified
    assert len(site.rig.call("conflicts")) == 1


def test_a_retry_remembers_that_the_archive_limits_its_responses(site):
    for day in range(1, 13):
        site.archive.add(*prior(date=f"202001{day:02}"))
    site.archive.add(*(undated := prior(date="")))
    site.archive.limit, site.archive.has_wildcards = 10, False
    view = site.rig.pull("PACS")
    assert not view.is_verified and site.in_hub().isdisjoint(uids(*undated))

    site.rig.call("retry-job", id=view.job)

    assert not site.rig.wait_for_pull(view.id).is_verified


def test_a_pulled_instance_that_a_hook_has_held_is_not_routed_on_its_release(site, tmp_path):
    hook = tmp_path / "hook.py"
    hook.write_text("def check(item, context):\n    raise ValueError\n")
    site.rig.configure(site.settings | {"hooks": {"check": {"on": "instance", "file": hook}}})
    site.archive.add(*(images := prior()))
    site.rig.pull("PACS")
    (hold,) = site.rig.call("holds")

    site.rig.call("resolve-hold", id=hold.id, action="release")
    site.rig.wait_until_idle(["INCOMING", "VIEWER"])

    assert site.in_hub() == uids(*images)
    assert not site.viewer.holds
