"""This module sets and checks the marks that say what a test needs. See CONTRIBUTING.md."""

import pytest

_CLUSTER_NAMES = {"cluster", "cluster on S3", "kafka", "redis", "postgres", "s3"}
# In a cluster, these modules repeat long tests on adapters that others cover. `make test` runs
# them embedded, to stay within its time, and `make test-all` runs them in both modes.
_CLUSTER_IS_A_REPETITION = {
    "test_audit",
    "test_emulated_exams",
    "test_hl7_interface",
    "test_media",
    "test_paging",
    "test_print_outputs",
    "test_printing",
    "test_rejection_notes",
    "test_round_trip",
    "test_shared_study_uid",
    "test_site_code",
    "test_verify_and_reindex",
    "test_worklist",
}

running_test = None  # set by conftest.py; None in benchmarks, which use the same servers


def add_implied_marks(item):
    """Mark a test by its folder, its fixtures and its parameters."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    names = {*item.fixturenames, *(each for each in parameters if isinstance(each, str))}
    if item.path.parent.name == "system" or names & {"start_hub", "start_shared_hub"}:
        item.add_marker("hub")
    if names & _CLUSTER_NAMES:
        item.add_marker("cluster")
    if names & {"cluster", "cluster on S3"} and item.path.stem in _CLUSTER_IS_A_REPETITION:
        item.add_marker("exhaustive")
    for mark in names & {"orthanc", "browser"}:
        item.add_marker(mark)


def require(mark):
    """Fail a test that starts something without the mark that lets people leave it out."""
    if running_test and not running_test.get_closest_marker(mark):
        pytest.fail(f"This test needs `@pytest.mark.{mark}`.")
