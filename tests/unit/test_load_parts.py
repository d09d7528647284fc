"""These tests cover the load's arithmetic, its copies of templates, and the audit's comparison."""

import io
import random
from itertools import pairwise

import numpy as np
import pydicom
import pytest
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_dataset

from dimsehub.dicom import uids
from dimsehub.errors import UsageError
from dimsehub_cli.commands.load.fleet import parse_duration, parse_mix
from dimsehub_emulator.load.audit import first_difference
from dimsehub_emulator.load.device import STORE_LATENCY, WorkerUpdate
from dimsehub_emulator.load.fleet import Fleet
from dimsehub_emulator.load.measurements import LatencyHistogram
from dimsehub_emulator.load.records import CommitmentRecord, ExamRecord, ReceivedReport
from dimsehub_emulator.load.statistics import RunStatistics
from dimsehub_emulator.load.templates import IdentityMapper, make_template
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.loader import load_profile


def fleet(shares, devices=10, rate=10, seconds=10, seed=1):
    return Fleet(Plan(None), {}, shares, devices, rate, seconds, 1, "LOAD#", seed, 0)


def test_percentiles_are_numpys_within_half_a_per_cent():
    chance, latencies = random.Random(1), LatencyHistogram()
    seconds = [chance.lognormvariate(-3, 1.5) for _ in range(5000)]
    for each in seconds:
        latencies.add_sample(each)

    for percent in 50, 90, 99, 100:
        expected = 1000 * np.percentile(seconds, percent, method="inverted_cdf")
        assert latencies.percentile(percent) == pytest.approx(expected, rel=0.006)


def test_arrivals_are_seeded_have_the_rate_and_exponential_gaps():
    busy, sizes = fleet({"a": 3, "b": 1}, devices=20, rate=650, seconds=100), {"a": 1, "b": 49}
    due = busy.arrivals(sizes)

    assert busy.mix() == {"a": 15, "b": 5} and busy.peer_ae_title(19) == "LOAD20"
    assert (
        sum(sizes[kind] * len(at) for kind, at in zip(busy.device_profiles(), due, strict=True))
        == 65_000
    )
    gaps = [b - a for a, b in pairwise(sorted(at for device in due for at in device))]
    assert np.std(gaps) == pytest.approx(np.mean(gaps), rel=0.05)
    assert due == busy.arrivals(sizes) != fleet(busy.shares, 20, 650, 100, seed=2).arrivals(sizes)


def test_a_long_run_keeps_a_short_timeline_with_all_its_counts():
    statistics = RunStatistics([], io.StringIO())
    for second in range(1, 2001):
        update = WorkerUpdate()
        update.measurements.counts["instances"] = 7
        update.measurements.latencies[STORE_LATENCY].add_sample(0.01)
        statistics.add_update(update)
        statistics.advance(second)

    timeline = statistics.report(fleet({"a": 1}), 2000, []).timeline

    assert 150 <= len(timeline) <= 300 and timeline[-1].second == 2000
    assert {each.instances_per_second for each in timeline} == {7}


def test_a_report_finds_its_exam_whichever_comes_first():
    statistics = RunStatistics([], records_file := io.StringIO())
    asked = [
        CommitmentRecord(transaction_uid=uid, at=0, instances=["1"]) for uid in ("early", "late")
    ]
    entry = ExamRecord(device="", salt="", study_uid="", step_uid="", commitments=asked)

    statistics.add_report(ReceivedReport(transaction_uid="early", at=1, committed=["1"]))
    statistics.add_update(WorkerUpdate(records=[entry]))
    assert (records_file.getvalue(), statistics.levels["awaited_reports"]) == ("", 1)
    statistics.add_report(ReceivedReport(transaction_uid="late", at=2, committed=[]))
    statistics.close()

    written = ExamRecord.model_validate_json(records_file.getvalue())
    assert [each.committed for each in written.commitments] == [["1"], []]


async def test_copies_share_no_identity_and_the_audit_tells_a_change_from_another_syntax(tmp_path):
    template = await make_template("artis", load_profile("artis"), Plan(tmp_path, small=True))
    files = [file for acquired in template.acquisitions.values() for file in acquired.files]

    def identities(data_set):
        found = {e.value for e in data_set.iterall() if e.VR == "UI" and e.value.startswith("2.25")}
        return found | {data_set.PatientID, data_set.AccessionNumber, str(data_set.PatientName)}

    def implicit(data_set):
        written = DicomBytesIO()
        written.is_little_endian = written.is_implicit_VR = True
        write_dataset(written, data_set)
        return written.getvalue()

    one, other = ([*map(IdentityMapper(salt).instance, files)] for salt in "ab")
    ours, theirs = ([pydicom.dcmread(e.outgoing.open()) for e in each] for each in (one, other))
    assert set().union(*map(identities, ours)).isdisjoint(set().union(*map(identities, theirs)))
    image, *_, dose = ours
    assert image.SOPInstanceUID == one[0].outgoing.sop_instance_uid in identities(dose)
    assert all(int(uid[5:]) < 2**128 for uid in identities(dose) if uid.startswith("2.25"))

    image.InstitutionAddress = "An archive may add this"
    assert first_difference(one[0], implicit(image), uids.IMPLICIT) == ""
    assert first_difference(one[-1], implicit(dose), uids.IMPLICIT) == ""
    assert "cannot be read" in first_difference(one[0], implicit(image)[:-9], uids.IMPLICIT)
    image.PixelData = image.PixelData[:-1] + bytes([image.PixelData[-1] ^ 1])
    assert first_difference(one[0], implicit(image), uids.IMPLICIT) == "PixelData differs."


def test_durations_and_device_mixes_are_parsed_as_people_write_them():
    assert [parse_duration(each, "") for each in ("90", "90s", " 1.5 M", "2h")] == [
        90,
        90,
        90,
        7200,
    ]
    assert parse_mix(["duet = 70%, artis=0", "my ct.toml,"]) == {"duet": 70, "my ct.toml": 1}
    for wrong in "-1", "nan", "1d", "":
        with pytest.raises(UsageError, match="90s, 20m or 2h"):
            parse_duration(wrong, "--wait")
    for wrong in "duet=", "duet=-1", "=3", "duet=0":
        with pytest.raises(UsageError, match="--mix"):
            parse_mix([wrong])
