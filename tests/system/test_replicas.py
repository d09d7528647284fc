"""These tests check that two replicas of the worklist or print service do each task once."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import workflow
from tests.support.print_peers import FilmPrinter, device, page_sizes
from tests.support.processes import free_port, wait_until
from tests.support.workflow import Ris, mpps_end, mpps_start, n_create, n_set, order, order_states


@pytest.fixture(scope="module")
def hub(start_shared_hub, s3):
    settings = {
        "blobs": {"s3": s3.new_bucket()},
        "hl7": {"port": free_port()},
        "peers": {each: {"host": "127.0.0.1", "port": free_port()} for each in ("RIS", "DRY")},
        "mpps": {"forward_to": ["RIS"]},
        "printers": {"DIMSEHUB": {"dicom": "DRY", "dpi": 100}},
        "jobs": {"longest_pause": 0.2},
    }
    return start_shared_hub(settings, "cluster", ("worklist", "print"))


def test_an_order_sent_to_both_replicas_is_one_order_and_mpps_is_forwarded_once_in_order(hub):
    orders = [order() for _ in range(20)]

    with (
        hub.replica("worklist", DIMSEHUB_HL7__PORT=str(free_port())) as second,
        Ris(port=hub.settings["peers"]["RIS"]["port"]) as ris,
        ThreadPoolExecutor(2) as threads,
    ):

        def add_all(replica):
            return [replica.call("worklist/add", {"orders": [each]})[0] for each in orders]

        ours, theirs = threads.map(add_all, (hub.worklist, second))
        assert [each["id"] for each in ours] == [each["id"] for each in theirs]
        assert len(workflow.worklist(hub, PatientID="")) == len(orders)

        uids = [n_create(hub, mpps_start(each["attributes"])) for each in ours]
        for uid in uids:
            n_set(hub, uid, mpps_end())
        wait_until(lambda: len(ris.messages) >= 2 * len(uids))

    assert order_states(hub) == ["completed"] * len(orders)
    assert {tuple(ris.statuses(uid)) for uid in uids} == {("IN PROGRESS", "COMPLETED")}


def test_each_film_is_printed_once_from_s3(hub, tmp_path):
    greys = [*range(1, 9)]

    with hub.replica("print"), device(hub) as own:
        for grey in greys:
            own.print_one(np.full((4, 4), grey, "u1"))
        wait_until(lambda: len(own.prints()) == len(greys))
        with FilmPrinter("DRY", hub.settings["peers"]["DRY"]["port"]) as dry:
            wait_until(lambda: {each["state"] for each in own.prints()} == {"done"})

    images = [film["images"][0].BasicGrayscaleImageSequence[0] for film in dry.printed]
    assert sorted(each.PixelData[0] for each in images) == greys
    assert hub.cli("films", "save", own.prints()[0]["id"], "--out", tmp_path / "a.pdf").stdout
    assert page_sizes(tmp_path / "a.pdf") == [(355.6, 431.8)]
