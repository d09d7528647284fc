"""These tests cover reading dose, converting its units, counting it once, and exporting CSV."""

import csv
import io
from fractions import Fraction
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dimsehub.dicom.attributes import to_attributes
from dimsehub.dicom.reader import parse_data_set
from dimsehub.util.spreadsheets import as_csv
from dimsehub_storage.dose.extraction import (
    Dose,
    Irradiation,
    combine_amounts,
    read_mpps,
    read_report,
)
from dimsehub_storage.dose.shares import SourceRecord, compute_shares
from dimsehub_storage.dose.units import convert_amount
from tests.support import doses
from tests.support.doses import acquisition, irradiation, report, total_dap, total_dlp
from tests.support.instances import encoded
from tests.support.peers import EXPLICIT

DAP = "dap_gy_cm2"
PREFIXES = {"": 0, "d": -1, "c": -2, "m": -3, "u": -6, "µ": -6, "μ": -6}  # powers of ten
LENGTHS = {"m": 0, "dm": -1, "cm": -2, "mm": -3}


def read(*content, **values):
    data = encoded(report(*content, **values))
    return read_report(to_attributes(parse_data_set(data, EXPLICIT), EXPLICIT))


def counted(*told, studies="AAA"):
    """Return the totals and all events, which must not depend on the order of the rows."""
    records = [
        SourceRecord(dose.scope if is_step else f"report {n}", studies[n], is_step, str(n), dose)
        for n, dose in enumerate(told)
        for is_step in [dose.events[:1] == [Irradiation(protocol="", amounts=dose.totals)]]
    ]
    found, *others = map(compute_shares, permutations(records))
    assert all(each == found for each in others)
    return combine_amounts(s.totals for s in found.values()), sum(s.events for s in found.values())


def step(uid, dap, **more):
    return read_mpps(uid, {"ImageAndFluoroscopyAreaDoseProduct": str(dap * 10)} | more)


@pytest.mark.parametrize(
    ("number", "unit", "wanted", "amount"),
    [
        ("9.37e-06", "Gym2", "Gy.cm2", 0.0937),
        ("1.6e-005", "Gy.m2", "Gy.cm2", 0.16),
        ("250", "uGy.m2", "Gy.cm2", 2.5),
        ("250", "cGy*cm^2", "Gy.cm2", 2.5),
        ("1,5", "dGy.cm2", "Gy.cm2", 0.15),
        ("1590", "mGycm", "mGy.cm", 1590),
        ("0.00136", "Gy", "mGy", 1.36),
        ("10", "mCi", "MBq", 370),
        ("2.5", "min", "s", 150),
        ("27", "{frames}", "1", 27),
        *[(number, "Gy", "mGy", None) for number in ("", "nan", "inf", "-1", "1e400", "1\\2")],
        *[("1", unit, "Gy.cm2", None) for unit in ("", "Gy", "mGy.cm", "gy.m2", "Sv.m2", "R.cm2")],
    ],
)
def test_units_are_read_as_devices_write_them(number, unit, wanted, amount):
    assert convert_amount(number, unit, wanted) == amount


@given(
    st.integers(0, 10**9),
    st.sampled_from([*PREFIXES]),
    st.sampled_from(["", ".", "*", " ", "·"]),
    st.sampled_from([*LENGTHS]),
    st.sampled_from(["", "2", "^2", "²"]),
)
def test_every_spelling_of_a_product_gives_the_exact_amount(digits, prefix, times, length, square):
    unit, power = f"{prefix}Gy{times}{length}{square}", 2 if square else 1
    own, other = ("Gy.cm2", "mGy.cm") if square else ("mGy.cm", "Gy.cm2")
    exponent = PREFIXES[prefix] + power * (LENGTHS[length] + 2) + (0 if square else 3)

    assert convert_amount(f"{digits}e-3", unit, own) == float(
        digits * Fraction(10) ** (exponent - 3)
    )
    assert convert_amount("1", unit, other) is None


@given(st.text() | st.floats().map(str), st.text(max_size=6) | st.just("Gy"))
def test_any_text_gives_an_amount_or_none(number, unit):
    assert 0 <= (convert_amount(number, unit, "mGy") or 0) < 1e30


@pytest.mark.parametrize("kind", [*doses.FLUOROSCOPY, ("P5-06000", "SNM3")])
def test_only_fluoroscopy_has_fluoro_time_by_any_of_its_codes(kind):
    dose = read(irradiation("1e-4", seconds=12, kind=kind), irradiation("2e-4"))

    assert (dose.kind, dose.event_count) == ("projection", 2)
    assert dose.totals == {DAP: 3, "fluoro_time_s": 12}


@pytest.mark.parametrize("age", [0, 1])
def test_an_administration_is_read_by_its_old_and_new_codes(age):
    given = doses.administration(10, "mCi", doses.AGENT[age], doses.HALF_LIFE[age])

    dose = read(given, title=113500)

    assert (dose.kind, dose.events[0].protocol) == ("radiopharmaceutical", "FDG")
    assert dose.totals == {"activity_mbq": 370, "half_life_s": 6586.2}


def test_stated_totals_are_kept_planes_are_added_up_and_ctdi_is_the_highest():
    biplane = read(total_dap("3e-4"), total_dap("2e-4", "Gym2"), irradiation("1e-4"))
    scan = read(total_dlp(310, "mGycm"), acquisition(100, 9), acquisition(200, 7))

    assert biplane.totals == {DAP: 5}
    assert (scan.kind, scan.totals) == ("ct", {"dlp_mgy_cm": 310, "ctdi_vol_mgy": 9})


def test_what_is_not_understood_is_left_out_and_reported():
    dose = read(total_dap(3, "R.cm2"))

    assert dose.totals == {}
    assert "3 R.cm2 is not understood" in dose.notes[0] and "has no dose" in dose.notes[1]


def test_mpps_dose_attributes_are_in_the_units_of_the_standard():
    told = {"ImageAndFluoroscopyAreaDoseProduct": "123.4", "TotalTimeOfFluoroscopy": "61"}

    coarse = read_mpps("1", told | {"EntranceDose": "2", "TotalNumberOfExposures": "7"})
    fine = read_mpps("1", told | {"EntranceDose": "2", "EntranceDoseInmGy": "213.5"})

    assert coarse.totals == {DAP: 12.34, "fluoro_time_s": 61, "dose_rp_mgy": 200}
    assert (coarse.event_count, fine.totals["dose_rp_mgy"]) == (7, 213.5)
    assert read_mpps("1", dict.fromkeys(told, "0")) is None


@settings(max_examples=60)
@given(st.lists(st.sets(st.integers(0, 6), min_size=1), min_size=1, max_size=3), st.booleans())
def test_however_reports_overlap_each_event_counts_once(reports, in_one_study):
    def told(events):  # each amount is a bit, so the sum shows which were counted
        each = [Irradiation(uid=f"2.{n}", protocol="P", amounts={DAP: 1 << n}) for n in events]
        stated = {DAP: sum(1 << n for n in events)}
        return Dose(kind="projection", totals=stated, event_count=len(each), events=each)

    every = set().union(*reports)

    found = counted(*map(told, reports), studies="AAA" if in_one_study else "ABC")

    assert found == ({DAP: sum(1 << n for n in every)}, len(every))


def test_reports_without_event_uids_or_without_events_count_once_too():
    nameless = [irradiation("1e-4", ""), irradiation("1e-4", "")]
    so_far, at_the_end = read(total_dap("2e-4"), scope="1"), read(total_dap("5e-4"), scope="1")

    assert counted(read(nameless[0]), read(*nameless), read(*nameless)) == ({DAP: 2}, 2)
    assert counted(so_far, at_the_end, read(scope="1")) == ({DAP: 5}, 0)
    assert counted(so_far, read(total_dap("5e-4"), scope="2")) == ({DAP: 7}, 0)


def test_both_planes_of_one_event_count():
    planes = irradiation("1e-4", "2.1"), irradiation("2e-4", "2.1")

    assert counted(read(*planes), read(*planes)) == ({DAP: 3}, 2)


def test_an_mpps_counts_only_while_no_report_covers_it():
    first, second = step("1", 4), step("2", 16)
    scan = read(acquisition(100, 9))

    assert counted(first, second, read(irradiation("5e-4"), scope="1"))[0] == {DAP: 21}
    assert counted(first, read(irradiation("5e-4")))[0] == {DAP: 5}
    assert counted(first, read(irradiation("5e-4")), studies="AB")[0] == {DAP: 9}
    assert counted(first, read(total_dap(3, "R.cm2"), scope="1"))[0] == {DAP: 4}
    assert counted(first, scan)[0] == {DAP: 4} | scan.totals
    assert counted(step("1", 4, Modality="CT"), scan)[0] == scan.totals


@given(st.text("=+-@＝;,\"' \t\r\nA1"))
def test_no_cell_becomes_a_formula_with_commas_or_semicolons_as_separators(words):
    written = as_csv([[words, -1.5, None]]).decode("utf-8-sig")

    ((text, amount, nothing),) = csv.reader(io.StringIO(written))
    cells = [text, *written.split(";")]

    assert not [each for each in cells if each.lstrip(' "\t').startswith((*"=+-@＝",))]
    assert (amount, nothing) == ("-1.5", "")
    assert "".join(text.replace("'", "").split()) == "".join(words.replace("'", "").split())


def test_glandular_dose_is_kept_for_each_breast():
    events = [
        doses.mammogram(1.25, "G-A101"),
        doses.mammogram(1.5, "G-A100"),
        doses.mammogram(1, "G-A100"),
    ]
    stated = doses.total_agd(left=1.3, right=2.6)

    assert read(*events).totals == {"agd_left_mgy": 1.25, "agd_right_mgy": 2.5}
    assert read(stated, *events).totals == {"agd_left_mgy": 1.3, "agd_right_mgy": 2.6}
    assert read(stated, doses.mammogram(3.9)).totals == {"agd_left_mgy": 1.3, "agd_right_mgy": 2.6}
    assert read(doses.mammogram(3.9)).totals == {"agd_mgy": 3.9}
