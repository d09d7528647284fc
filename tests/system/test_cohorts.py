"""`dimsehub cohort` and the console export a list of studies de-identified."""

import csv
import io
import zipfile

import pytest
from pydicom import dcmread, uid

from tests.support import peers
from tests.support.audit_trail import audit_entries
from tests.support.console_browser import ConsoleTab, chromium
from tests.support.console_hub import only_in
from tests.support.http_api import call_api, new_token, post
from tests.support.hubs import TOKEN, dimsehub
from tests.support.instances import instance, study
from tests.support.processes import wait_until


@pytest.fixture(scope="module")
def more_services():
    return ("media", "console")


@pytest.fixture(scope="module")
def hub_settings():
    return {"deidentification": {"secret": "a-secret-for-the-cohort-tests"}}


def rows_of(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))


def export(hub, folder, text, *options):
    (folder / "list.csv").write_bytes(text.encode("cp1252"))
    files = "--out", folder / "out.zip", "--key-table", folder / "keys.csv"
    return hub.cli("cohort", folder / "list.csv", *files, *options)


def test_a_list_gives_an_export_a_key_table_and_the_rows_not_found(hub, tmp_path):
    wanted = study(2, PatientName="=HYPERLINK(1)^Müller", AccessionNumber="WANTED1")
    other_study = instance(PatientID=wanted[0].PatientID, PatientName=wanted[0].PatientName)
    # Two patients share an accession number, and one of them also shares a study UID.
    twin = instance(AccessionNumber="TWICE")
    stranger = instance(AccessionNumber="TWICE")
    same_uid = instance(StudyInstanceUID=twin.StudyInstanceUID)
    capture = instance(SOPClassUID=uid.SecondaryCaptureImageStorage, AccessionNumber="CAPTURE")
    zeros = instance(AccessionNumber="000815")
    peers.store_ok(hub, *wanted, other_study, twin, stranger, same_uid, capture, zeros)
    rows = ["WANTED1;", "TWICE;", f"TWICE;{twin.PatientID}", "WANTED1;X", "815;", "CAPTURE;", "@A;"]

    result = export(hub, tmp_path, "Schlaganfälle\r\nAccession No.;MRN\r\n" + "\r\n".join(rows))

    assert (result.returncode, "lacks 5 rows" in result.stderr) == (1, True), result.stderr
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    images = [
        dcmread(io.BytesIO(data)) for name, data in files.items() if name.startswith("DICOM/")
    ]
    assert {each.PixelData for each in images} == {each.PixelData for each in (*wanted, twin)}
    for secret in ("WANTED1", twin.PatientID, twin.StudyInstanceUID, "HYPERLINK"):
        assert not any(secret.encode() in data for data in files.values())
    keys = rows_of((tmp_path / "keys.csv").read_bytes())
    assert [(each["Row"], each["Instances"]) for each in keys] == [("3", "2"), ("5", "1")]
    assert keys[0]["PatientName"].startswith("'=HYPERLINK")
    for row, original in zip(keys, (wanted[0], twin), strict=True):
        (copy,) = (each for each in images if each.PixelData == original.PixelData)
        assert row["PatientID"] == original.PatientID
        assert row["NewPatientID"] == copy.PatientID
        assert row["NewStudyInstanceUID"] == copy.StudyInstanceUID
    assert (tmp_path / "keys.csv").stat().st_mode & 0o077 == 0
    missing = rows_of((tmp_path / "keys-not-found.csv").read_bytes())
    expected = {
        "TWICE": "2 patients have this AccessionNumber",
        "WANTED1": "not with the other values",
        "815": "The hub has only 000815",
        "CAPTURE": "was left out",
        "'@A": "The hub has no study",
    }
    assert [each["AccessionNumber"] for each in missing] == list(expected)
    assert all(expected[each["AccessionNumber"]] in each["Reason"] for each in missing)

    filters = {"kinds": ["export"], "study": wanted[0].StudyInstanceUID}
    wait_until(lambda: "The key table of the cohort" in str(audit_entries(hub, **filters)))
    order = call_api(hub, "media/list")[0]["id"]
    _, researcher = new_token(hub, "researcher")
    assert post(hub, "media/cohort-table", id=order, table="keys").status_code == 200
    assert post(hub, "media/cohort-table", researcher, id=order, table="keys").status_code == 403
    assert post(hub, "media/research-download", researcher, id=order).status_code == 404


@only_in("embedded")
def test_an_id_of_two_patients_selects_neither_until_the_issuer_is_given(hub, tmp_path):
    north = [instance(PatientID="P7", IssuerOfPatientID="NORTH") for _ in range(2)]
    peers.store_ok(hub, *north, instance(PatientID="P7", IssuerOfPatientID="SOUTH"))

    refused = export(hub, tmp_path, "P7", "--key", "PatientID")

    assert (refused.returncode, "2 patients have" in refused.stderr) == (1, True), refused.stderr
    assert {each.name for each in tmp_path.iterdir()} == {"list.csv", "keys-not-found.csv"}
    checked = export(hub, tmp_path, "MRN,Issuer\nP7,NORTH", "--dry-run", "--replace")
    assert (checked.returncode, checked.stdout) == (0, "Found 2 studies for a list of 1 row.\n")
    assert not (tmp_path / "out.zip").exists()


@pytest.mark.parametrize("inside", ["list.csv", "keys.csv"])
def test_identifying_files_may_not_be_inside_the_export(tmp_path, inside):
    paths = {name: tmp_path / name for name in ("list.csv", "keys.csv")}
    paths[inside] = tmp_path / "other/../out" / inside
    options = "--out", tmp_path / "out", "--key-table", paths["keys.csv"]

    result = dimsehub("cohort", paths["list.csv"], *options)

    assert (result.returncode, "must not be inside" in result.stderr) == (2, True)


@pytest.mark.browser
@only_in("embedded")
def test_the_console_exports_a_cohort(hub, tmp_path):
    peers.store_ok(hub, image := instance())
    (path := tmp_path / "list.csv").write_text(f"MRN\n{image.PatientID}\nNOBODY\nNOBODY\nNOBODY2\n")
    with chromium() as browser, ConsoleTab(browser, hub.console.url) as tab:
        tab.sign_in(TOKEN)
        tab.open("Media")
        tab.press("Export a cohort")
        tab.fill({"List (CSV)": [path]})
        tab.screenshot("cohort-dialog")
        tab.press("Export")
        tab.expect_text("Left out 1 repeated row.")
        tab.press("Close")
        row = tab.row("Cohort of 3 rows · 1 study · 2 not found")

        _, content = tab.download(lambda: tab.follow("Key table", row))

        assert [each["PatientID"] for each in rows_of(content)] == [image.PatientID]
        tab.screenshot("cohorts")
