"""These tests cover dose from reports and from MPPS, through the API and the command line."""

import csv
import io
import json
from contextlib import closing

import pydicom
import pytest
from pydicom import uid

from dimsehub_storage.dose import register
from tests.support import dcmtk, doses, peers, workflow
from tests.support.custody.rig import StorageRig
from tests.support.doses import acquisition, irradiation, report, total_dap, total_dlp
from tests.support.http_api import attention_items, call_api, call_single, error_message, post
from tests.support.instances import new_uid, vendor_folder
from tests.support.servers import unique_name

DAP, RP, TIME, DLP = "dap_gy_cm2", "dose_rp_mgy", "fluoro_time_s", "dlp_mgy_cm"
# What each vendor's report states, as dsrdump prints it: in Gy·m², Gy and seconds.
STATED = DAP, RP, f"fluoro_{DAP}", f"fluoro_{RP}", TIME
STATED += f"acquisition_{DAP}", f"acquisition_{RP}", "acquisition_time_s", "frames"
FACTORS = 1e4, 1e3, 1e4, 1e3, 1, 1e4, 1e3, 1, 1
X_RAY = {
    "siemens-artis": "21 9.37e-06 0.00136 3.14e-06 0.00036 18 6.23e-06 0.001 2",
    "siemens-artis-utf8": "8 1.6e-005 0.00252 1.6e-005 0.00252 28 0 0 0",
    "philips-veradius": "20 2.954178618e-05 1.313381045e-03 2.954178618e-05 1.313381045e-03 19.4"
    " 0 0 0 0",
    "siemens-fluorospot-rf": "4 0.00000212 0.0001 0.0000004 0 4 0.00000172 0.0001 2",
    "siemens-fluorospot-dx": "1 0.00000239 0 0 0 0 0.00000239 0 1",
    "philips-allura-iso2022": "3 0.00015356864017 0.00427128035068 1.0558274005E-05"
    " 0.00029308116866 13 0.00014301036616 0.00397819918202 14.75 27",
    "philips-allura-biplane": "25 7.8391324289e-06 0.00070936639118 3.0104686289e-06"
    " 0.00040633608815 37 4.8286637999e-06 0.00030303030303 11 15",
}
OTHERS = {
    "rdsr-ct-siemens-biograph": (2, {DLP: 667.72}),
    "rdsr-ct-siemens-flash": (9, {DLP: 1590}),
    "rrdsr-siemens-biograph": (1, {"activity_mbq": 394, "half_life_s": 6586.2}),
}


def same_exam(first):
    return {"StudyInstanceUID": first.StudyInstanceUID, "PatientID": first.PatientID}


def rows(hub, by="exam", **wanted):
    return call_single(hub, "storage/dose-summary", by=by, **wanted)["rows"]


def of_exam(hub, study):
    return [(row["totals"], row["events"]) for row in rows(hub, study=study)]


def test_the_vendors_reports_give_the_totals_that_they_state(embedded):
    expected = dict(OTHERS)
    for name, figures in X_RAY.items():
        events, *amounts = map(float, figures.split())
        totals = {q: a * factor for q, a, factor in zip(STATED, amounts, FACTORS, strict=False)}
        expected[f"rdsr-{name}"] = events, totals
    paths = {name: next(vendor_folder().rglob(f"{name}.dcm"), None) for name in expected}
    if not all(paths.values()):
        pytest.skip("DIMSEHUB_SAMPLES lacks the dose reports whose totals are known")

    dcmtk.storescu(embedded, [*paths.values()] * 2)

    listed = {r["sop_instance_uid"]: r for r in json.loads(embedded.cli("dose", "--json").stdout)}
    for name, (events, totals) in expected.items():
        found = listed[pydicom.dcmread(paths[name]).SOPInstanceUID]
        assert (found["event_count"], found["notes"]) == (events, []), name
        assert {q: found["totals"][q] for q in totals} == pytest.approx(totals, rel=1e-11), name
        assert found["counted"] == found["totals"], name


def test_the_command_lists_each_kind_of_report_and_nothing_else(embedded):
    run = report(total_dap("3e-4"), irradiation("1e-4", seconds=9), irradiation("2e-4"))
    exam = same_exam(run)
    scan = report(total_dlp(300), acquisition(300, 8), SOPClassUID=uid.EnhancedSRStorage, **exam)
    dose = report(doses.administration(250), title=113500, **exam)
    peers.store_ok(
        embedded, run, scan, dose, report(title=126000, SOPClassUID=uid.EnhancedSRStorage, **exam)
    )
    wanted = "--study", run.StudyInstanceUID

    listed = json.loads(embedded.cli("dose", "list", "--json", *wanted).stdout)
    table = embedded.cli("dose", "summary", *wanted).stdout

    assert {r["sop_instance_uid"]: (r["kind"], r["event_count"]) for r in listed} == {
        run.SOPInstanceUID: ("projection", 2),
        scan.SOPInstanceUID: ("ct", 1),
        dose.SOPInstanceUID: ("radiopharmaceutical", 1),
    }
    assert table.splitlines()[2].split()[-5:] == ["3", "9", "300", "8", "250"]
    assert "since" in error_message(embedded, "storage/doses", since="yesterday")


def test_an_exam_counts_once_through_its_mpps_its_reports_and_a_rejection(embedded):
    (order,) = workflow.place_orders(embedded, workflow.order(Modality="XA"))
    exam = {keyword: order[keyword] for keyword in ("StudyInstanceUID", "PatientID")}
    study, events = exam["StudyInstanceUID"], [irradiation("1e-4"), irradiation("2e-4")]
    step = workflow.n_create(embedded, workflow.mpps_start(order, Modality="XA"))
    told = {"ImageAndFluoroscopyAreaDoseProduct": 29, "TotalNumberOfExposures": 2}
    workflow.n_set(embedded, step, workflow.mpps_end(**told))
    assert of_exam(embedded, study) == [({DAP: 2.9}, 2)]

    early = report(total_dap("1e-4"), events[0], scope=step, **exam)
    final, anew = (report(total_dap("3e-4"), *events, scope=step, **exam) for _ in range(2))
    peers.store_ok(embedded, final, early, final, anew)
    assert of_exam(embedded, study) == [({DAP: 3}, 2)]
    assert len(call_api(embedded, "storage/doses", study=study)) == 3
    assert len(call_api(embedded, "storage/doses", study=study, with_steps=True)) == 4

    wrong = [final.SOPInstanceUID, anew.SOPInstanceUID]
    rejection = call_api(embedded, "storage/reject", instances=wrong)[-1]
    assert of_exam(embedded, study) == [({DAP: 1}, 1)]
    call_api(embedded, "storage/undo-correction", id=rejection["id"])
    call_api(embedded, "storage/reindex")
    assert of_exam(embedded, study) == [({DAP: 3}, 2)]

    call_api(embedded, "storage/delete-study", study=study, force=True)
    assert call_api(embedded, "storage/doses", study=study, with_steps=True) == []


def test_a_corrected_patient_is_corrected_in_the_doses(embedded):
    peers.store_ok(embedded, made := report(irradiation("1e-4")))

    values = {"PatientName": "Right^Name", "PatientID": (right := new_uid()[-16:])}
    call_api(embedded, "storage/correct-patient", patient_id=made.PatientID, values=values)

    (row,) = rows(embedded, study=made.StudyInstanceUID)
    assert (row["patient_name"], row["patient_id"], row["events"]) == ("Right^Name", right, 1)


def test_devices_and_protocols_have_medians_and_alert_levels_change_without_restart(embedded):
    device = unique_name()
    exams = [
        report(
            irradiation(f"{coro}e-4"),
            irradiation("1e-4", protocol="LV"),
            StationName=device,
            StudyDate=f"2026030{day}",
        )
        for day, coro in enumerate((9, 29, 599), 1)
    ]
    peers.store_ok(embedded, *exams)

    (whole,) = rows(embedded, "device", device=device)
    assert (whole["exams"], whole["events"], whole["alerted"]) == (3, 6, 1)
    assert [whole[each][DAP] for each in ("totals", "medians", "highest")] == [640, 30, 600]
    assert whole["alerts"] == ["DAP above 500 Gy·cm²"]
    (second,) = rows(embedded, device=device, since="2026-03-02", until="2026-03-02")
    assert (second["study"], second["protocol"]) == (exams[1].StudyInstanceUID, "Coro, LV")

    levels = [
        {"quantity": DAP, "above": 9, "device": device.upper(), "protocol": "co*"},
        {"quantity": DAP, "above": 0, "device": "another"},
        {"quantity": DAP, "above": 600},
    ]
    embedded.reconfigure({"dose": {"alerts": levels}})

    summary = call_single(embedded, "storage/dose-summary", by="protocol", device=device)
    found = [(r["protocol"], r["medians"][DAP], r["alerted"]) for r in summary["rows"]]
    assert (found, summary["levels"]) == ([("Coro", 29, 2), ("LV", 1, 0)], {DAP: 600})
    assert [row["alerted"] for row in rows(embedded, device=device)] == [1, 1, 0]


def test_text_stays_text_in_the_spreadsheet(embedded):
    name = '=HYPERLINK("x",Ü)^;+1'
    run = irradiation("1.25e-4", protocol="@SUM(1)")
    peers.store_ok(
        embedded, made := report(run, PatientName=name, SpecificCharacterSet="ISO_IR 192")
    )

    response = post(embedded, "storage/dose-csv", study=made.StudyInstanceUID)
    printed = embedded.cli("dose", "summary", "--csv", "--study", made.StudyInstanceUID).stdout

    (row,) = csv.DictReader(io.StringIO(response.content.decode("utf-8-sig")))
    assert row["patient_name"] == "'=HYPERLINK(\"x\",Ü)^;'+1"
    assert (row["protocol"], row[DAP], row[DLP]) == ("'@SUM(1)", "1.25", "")
    assert response.headers["content-disposition"] == "attachment; filename=dose-by-exam.csv"
    assert printed.splitlines() == response.content.decode().splitlines()


def test_an_arcadis_summary_and_a_mammogram_give_their_dose(embedded):
    stated = [(200, 3, "1"), (202, 34.5, "s"), (204, 0.25, "Gy.cm^2"), (210, 1.5, "mGy")]
    numbers = [doses.number((f"C-{code}", "99SMS_RADSUM"), *amount) for code, *amount in stated]
    summary = report(*numbers, title=("C-10", "99SMS_RADSUM"), SOPClassUID=uid.EnhancedSRStorage)
    peers.store_ok(embedded, summary, mammogram := report(doses.total_agd(left=1.25)))

    ((totals, _),) = of_exam(embedded, summary.StudyInstanceUID)
    spreadsheet = post(embedded, "storage/dose-csv", study=mammogram.StudyInstanceUID).content

    assert totals == {"frames": 3, TIME: 34.5, DAP: 0.25, RP: 1.5}
    (row,) = csv.DictReader(io.StringIO(spreadsheet.decode("utf-8-sig")))
    assert (row["agd_left_mgy"], row["agd_right_mgy"]) == ("1.25", "")


def test_a_dose_report_that_is_not_understood_is_listed(hub, mode):
    by_class = report(title=("X1", "99ACME"), StationName=(station := unique_name()))
    exam, study = same_exam(by_class) | {"StationName": station}, by_class.StudyInstanceUID
    by_title = report(SOPClassUID=uid.ComprehensiveSRStorage, **exam)
    by_title.ConceptNameCodeSequence[0].update({"CodeValue": "X2", "CodeMeaning": "Dose Summary"})
    peers.store_ok(hub, by_class, by_title, report(total_dap("1e-4"), **exam))
    peers.find(hub, StudyInstanceUID=study)  # waits for the index

    listed = hub.storage.call("storage/doses", {"study": study, "only_not_understood": True})

    assert {each["sop_instance_uid"] for each in listed} == {
        by_class.SOPInstanceUID,
        by_title.SOPInstanceUID,
    }
    if mode == "embedded":  # this cluster has no console
        first, _ = attention_items(hub, what=f"A dose report from {station} is not understood")
        call_api(hub, "console/dismiss", **first["remedies"][0]["question"])
        assert len(attention_items(hub, study=study)) == 1


def test_a_fault_in_reading_a_report_does_not_keep_it_out_of_the_index(tmp_path, monkeypatch):
    faulty, sound = report(irradiation("2e-4")), report(irradiation("3e-4"))

    def read_unless_faulty(blobs, header, limits):
        if header.version.sop_instance_uid == faulty.SOPInstanceUID:
            raise ZeroDivisionError
        return read(blobs, header, limits)

    read = register._report_entry
    monkeypatch.setattr(register, "_report_entry", read_unless_faulty)
    with closing(StorageRig(tmp_path, {})) as storage:
        storage.store(faulty, "CT1"), storage.store(sound, "CT1")

        (page,) = storage.call("find", level="IMAGE", keys={"SOPInstanceUID": ""})
        assert len(page.matches) == 2
        assert [each.study for each in storage.call("doses")] == [sound.StudyInstanceUID]
        monkeypatch.undo()
        storage.call("reindex")
        assert len(storage.call("doses")) == 2
