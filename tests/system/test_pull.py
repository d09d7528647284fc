"""These tests pull from Orthanc, compare with it and fetch priors from it, through whole hubs."""

import json
from datetime import datetime
from pathlib import Path

import pytest

from tests.support import peers, workflow
from tests.support.audit_trail import audit_entries
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.fetching import archive_of_studies, upload
from tests.support.hubs import TOKEN
from tests.support.instances import instance, study
from tests.support.processes import free_port, wait_until
from tests.support.servers import Orthanc

pytestmark = pytest.mark.orthanc

JANE = {"PatientName": "Doe^Jane", "PatientBirthDate": "19700101"}


class Site:
    """A site is a hub that routes everything to a viewer, and an Orthanc that limits responses."""

    def __init__(self, hub, orthanc, viewer, workstation):
        self.hub, self.orthanc, self.viewer, self.workstation = hub, orthanc, viewer, workstation

    def in_hub(self, **keys):
        return {
            each.SOPInstanceUID for each in peers.find(self.hub, "IMAGE", SOPInstanceUID="", **keys)
        }

    def order(self, patient_id):
        now = datetime.now().astimezone()
        start = {workflow.DATE: f"{now:%Y%m%d}", workflow.TIME: f"{now:%H%M%S}"}
        workflow.place_orders(self.hub, workflow.order(PatientID=patient_id, **JANE, **start))


def uids(images):
    return {image.SOPInstanceUID for image in images}


def run_site(start_hub, folder, mode):
    port = free_port()
    limits = {"LimitFindResults": 10, "LimitFindInstances": 10}
    with (
        Orthanc(folder, {"DIMSEHUB": port}, dicomweb=True, **limits) as orthanc,
        peers.StorageScp("VIEWER") as viewer,
        peers.StorageScp("WS") as workstation,
    ):
        address = {"host": orthanc.host, "port": orthanc.port}
        settings = {
            "dicom": {"port": port},
            "peers": {"ORTHANC": address, "ALIAS": address, "WEB": {"url": orthanc.dicomweb_url}}
            | viewer.as_peer()
            | workstation.as_peer(),
            "routes": [{"to": ["VIEWER"]}],
            "priors": [{"source": "ORTHANC", "to": ["WS"]}],
            "jobs": {"longest_pause": 0.2, "lease": 3},
        }
        hub = start_hub(settings, mode, ("worklist", "console"))
        hub.port = port
        orthanc.folder = folder
        yield Site(hub, orthanc, viewer, workstation)


@pytest.fixture(scope="module")
def site(start_shared_hub, tmp_path_factory, mode):
    yield from run_site(start_shared_hub, tmp_path_factory.mktemp("orthanc"), mode)


only_embedded = pytest.mark.parametrize("mode", ["embedded"], indirect=True)


def test_an_archive_is_migrated_and_compared_although_both_sides_are_killed(site):
    hub, orthanc = site.hub, site.orthanc
    images = archive_of_studies(28, busy_day=12, undated=2)
    upload(orthanc, images)
    selection = ["ORTHANC", "PatientName=Phantom*", "--parallel", "2"]
    routed_before = len(site.viewer.received)

    started = hub.cli("pull", *selection, "--max-disk", "100", "--json")
    pull = {"id": json.loads(started.stdout)["id"]}
    wait_until(lambda: hub.storage.call("storage/pull", pull)[0]["complete"], 120)
    with orthanc.down(), hub.storage.down():
        pass
    ended = hub.cli("pulls", "show", pull["id"], "--wait")

    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert "Complete: 28 of 28 studies." in ended.stdout
    assert site.in_hub(PatientName="Phantom*") == uids(images)
    assert hub.storage.call("storage/jobs", {"queue": "VIEWER", "states": ["queued"]}) == []
    assert len(site.viewer.received) == routed_before

    one_day = ["ORTHANC", "StudyDate=20190110-20190111"]
    assert hub.cli("compare", *one_day).returncode == 0
    (extra,) = study(1, StudyDate="20190110", PatientName="Other^One")
    peers.store_ok(hub, extra)
    differing = hub.cli("compare", *one_day)
    assert differing.returncode == 1
    assert f"{extra.StudyInstanceUID}" in differing.stdout
    assert "1 instance only in the hub" in differing.stdout
    wait_until(lambda: extra.SOPInstanceUID in site.viewer.uids())

    def audited():
        entries = audit_entries(hub, patient_id=images[-1].PatientID)
        return [each for each in entries if "for a pull" in each["detail"]]

    # The entry of a study that was being fetched at the kill may be lost, so use the last study.
    assert wait_until(audited)[0]["by"]


def test_an_order_brings_its_patients_prior_to_the_workstation(site):
    images = study(2, StudyDate="20200101", **JANE)
    upload(site.orthanc, images)

    site.order(images[0].PatientID)

    wait_until(lambda: uids(images) <= {*site.workstation.uids()})
    assert "fetched    20200101 · CT" in site.hub.cli("priors").stdout
    (states,) = site.hub.storage.call("storage/study", {"study": images[0].StudyInstanceUID})
    assert states["peers"].keys() == {"ORTHANC", "WS"}


@only_embedded
@pytest.mark.parametrize("source", [["ORTHANC", "--method", "get"], ["WEB"]], ids=["get", "web"])
def test_a_list_is_pulled_by_c_get_and_by_dicomweb(site, source, tmp_path):
    long, short = study(12, **JANE), study(1, **JANE)
    upload(site.orthanc, long + short)
    rows = [
        "Accession No.;Note",
        f"{long[0].AccessionNumber};",
        "0;x",
        f"{short[0].AccessionNumber};",
    ]
    (path := tmp_path / "list.csv").write_text("\r\n".join(rows), "utf-8-sig")

    result = site.hub.cli("pull", *source, "--from-csv", path, "--max-disk", "100", "--wait")

    assert result.returncode == 1
    assert "Rows that match no study: 3." in result.stdout
    assert "Complete: 2 of 2 studies. Fetched 13 instances" in result.stdout
    assert site.in_hub(StudyInstanceUID=long[0].StudyInstanceUID) == uids(long)
    (states,) = site.hub.storage.call("storage/study", {"study": long[0].StudyInstanceUID})
    assert {peer: each["state"] for peer, each in states["peers"].items()} == {source[0]: "origin"}


@only_embedded
def test_a_source_that_sends_under_another_ae_title_stops_the_pull(site):
    (image,) = study(1, **JANE)
    upload(site.orthanc, [image])

    result = site.hub.cli(
        "pull", "ALIAS", f"PatientID={image.PatientID}", "--max-disk", "100", "--wait"
    )

    assert result.returncode == 1
    assert 'Add `calls_as = ["ORTHANC"]` to the peer ALIAS' in result.stdout


@only_embedded
def test_a_partial_retrieve_says_how_many_instances_arrived(site):
    # With fixed UIDs, Orthanc always sends them in the same order.
    fixed = {"PatientID": "5", "StudyInstanceUID": "2.25.5", "SeriesInstanceUID": "2.25.50"}
    images = [instance(SOPInstanceUID=f"2.25.5{n}", **JANE | fixed) for n in range(1, 6)]
    upload(site.orthanc, images)
    marker = images[2].PixelData
    files = (each for each in Path(site.orthanc.folder, "orthanc").glob("*/*/*") if each.is_file())
    with site.orthanc.down():  # This empties its cache.
        next(each for each in files if marker in each.read_bytes()).unlink()
    study_uid = images[0].StudyInstanceUID

    (job,) = site.hub.storage.call("storage/retrieve", {"peer": "ORTHANC", "study": study_uid})

    def failed():
        (view,) = site.hub.storage.call("storage/explain-job", {"id": job["id"]})
        return view["state"] == "failed" and view["reason"]

    reason = wait_until(failed)
    arrived = len(site.in_hub(StudyInstanceUID=study_uid))
    assert reason.startswith(f"Retrieved {arrived} of 5 instances. ")
    assert 0 < arrived < 5


@only_embedded
@pytest.mark.browser
def test_the_console_compares_and_decides_about_a_doubtful_prior(site):
    (image,) = study(1, StudyDate="20200101", PatientName="<b>Roe^Sam", PatientBirthDate="19990909")
    upload(site.orthanc, [image])
    site.order(image.PatientID)
    with chromium() as browser, ConsoleTab(browser, site.hub.console.url) as tab:
        tab.sign_in(TOKEN)
        tab.open("Queues")
        tab.follow("Pulls and comparisons")
        tab.press("Compare")
        tab.fill({"Peer": "ORTHANC", "Patient ID": image.PatientID})
        tab.screenshot("pull-dialog")
        tab.press("Start")
        tab.expect_text("1 instance only at the peer.")
        tab.screenshot("pull")
        tab.press("Instances")
        tab.expect_text(image.SOPInstanceUID)
        tab.press("Close")
        tab.open("Queues")
        tab.follow("Pulls and comparisons")
        tab.screenshot("pulls")

        tab.open("Worklist")
        tab.follow("Priors")
        tab.expect_text("At the archive: <b>Roe, Sam")
        tab.screenshot("priors")
        tab.press("Same patient")

        wait_until(lambda: image.SOPInstanceUID in site.workstation.uids())
