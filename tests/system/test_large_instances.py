"""These tests check that large instances are streamed, and never held whole in memory."""

import pytest

from tests.support import dcmtk
from tests.support.instances import data_set_bytes, write_large_multiframe

SIZE, BOUND = 384 << 20, 100_000_000


@pytest.fixture
def long_run(tmp_path):
    return write_large_multiframe(tmp_path / "run", SIZE)


def test_an_instance_is_stored_sent_and_transcoded_in_pieces(start_hub, long_run, tmp_path):
    path, study_uid = long_run
    same, other = dcmtk.StoreScp(tmp_path / "same"), dcmtk.StoreScp(tmp_path / "other", "+xi")
    peers = {t: {"host": p.host, "port": p.port} for t, p in (("SAME", same), ("OTHER", other))}
    hub = start_hub({"peers": peers})
    idle = hub.gateway.memory("VmRSS")

    dcmtk.run("storescu", *dcmtk.to(hub), path)
    with same, other:
        for title in peers:
            keys = dcmtk.keys("STUDY", StudyInstanceUID=study_uid)
            dcmtk.run("movescu", "-S", "-aem", title, *keys, *dcmtk.to(hub))

    assert hub.gateway.memory("VmHWM") - idle < BOUND
    ((back,), (implicit,)) = same.files().values(), other.files().values()
    is_same = data_set_bytes(back) == data_set_bytes(path)
    assert is_same and implicit.stat().st_size > SIZE


def test_an_instance_goes_to_s3_in_pieces(start_hub, long_run, s3):
    hub = start_hub({"blobs": {"s3": s3.new_bucket()}})
    idle = hub.gateway.memory("VmRSS")

    dcmtk.run("storescu", *dcmtk.to(hub), long_run[0])

    assert len(dcmtk.findscu(hub, "STUDY", StudyInstanceUID=long_run[1])) == 1
    assert hub.gateway.memory("VmHWM") - idle < BOUND
