"""These tests cover a peer's conversions: syntaxes, lossy compression, rules and wrapping."""

import numpy as np
import pydicom
import pytest
from pydicom import uid
from pynetdicom import build_role

from tests.support import dcmtk, peers
from tests.support.commitment_peers import delivery_states
from tests.support.instances import decoded, encoded, instance
from tests.support.peers import BIG_ENDIAN, CT, EXPLICIT, IMPLICIT, RawAssociation, StorageScp
from tests.support.processes import wait_until
from tests.support.servers import unique_name

SR, PRIVATE = uid.BasicTextSRStorage, "1.3.12.2.1107.5.9.1"
JPEG_LS, JPEG = uid.JPEGLSLossless, uid.JPEGLosslessSV1


def send(hub, peer, *images, **settings):
    title = unique_name()
    hub.reconfigure({"peers": {title: {"host": peer.host, "port": peer.port, **settings}}})
    peers.store_ok(hub, *images)
    for image in images:
        hub.storage.call("storage/send", {"peer": title, "study": image.StudyInstanceUID})
    wait_until(lambda: all(delivery_states(hub, image)[title] != "queued" for image in images))


@pytest.mark.parametrize(
    ("settings", "for_image", "for_report"),
    [
        ({"transfer_syntaxes": ["JPEG2000Lossless", JPEG, "JPEGLSLossless"]}, JPEG, EXPLICIT),
        ({"excluded_syntaxes": ["ExplicitVRLittleEndian"]}, IMPLICIT, IMPLICIT),
        # Lossy compression is not configured.
        ({"transfer_syntaxes": ["JPEGExtended12Bit"]}, EXPLICIT, EXPLICIT),
        ({"by_class": [{"sop_classes": [CT], "transfer_syntaxes": [JPEG_LS]}]}, JPEG_LS, EXPLICIT),
        (
            {
                "transfer_syntaxes": [JPEG],
                "by_class": [
                    {"sop_classes": [CT], "transfer_syntaxes": []},
                    {"sop_classes": ["BasicTextSRStorage"], "excluded_syntaxes": [EXPLICIT]},
                ],
            },
            EXPLICIT,
            IMPLICIT,
        ),
    ],
)
def test_a_peers_syntax_ranking_and_exclusions_are_followed(
    embedded, settings, for_image, for_report
):
    image, report = instance(side=32), instance(SOPClassUID=SR, PixelData=None)
    syntaxes = [EXPLICIT, IMPLICIT, JPEG_LS, JPEG, uid.JPEGExtended12Bit]

    with StorageScp(accepts=[(CT, syntaxes), (SR, syntaxes)]) as peer:
        send(embedded, peer, image, report, **settings)

    assert [(e.uid, e.syntax) for e in peer.received] == [
        (image.SOPInstanceUID, for_image),
        (report.SOPInstanceUID, for_report),
    ]


def test_syntaxes_are_refused_on_receipt_for_all_classes_or_some(embedded):
    for_ct = {"sop_classes": [CT], "refused_syntaxes": [EXPLICIT]}
    own = {"refused_syntaxes": [IMPLICIT], "excluded_syntaxes": [JPEG], "by_class": [for_ct]}
    embedded.reconfigure({"peers": {(title := unique_name()): own}})

    def agreed(calling, **options):
        offers = [(kind, [IMPLICIT, EXPLICIT, JPEG]) for kind in (CT, SR)]
        offers += [(uid.MRImageStorage, [IMPLICIT])]
        offers += [(uid.XRayAngiographicImageStorage, [JPEG, IMPLICIT])]
        with peers.associated(embedded, offers, calling, **options) as link:
            assert link.is_established
        found = sorted(link.accepted_contexts + link.rejected_contexts, key=lambda c: c.context_id)
        return [each.result or each.transfer_syntax[0] for each in found]

    assert agreed(title) == [JPEG, EXPLICIT, 4, JPEG]  # 4: transfer syntaxes not supported
    assert agreed("ANOTHER") == [IMPLICIT, IMPLICIT, IMPLICIT, JPEG]
    as_for_a_get = [build_role(uid.XRayAngiographicImageStorage, scp_role=True)]
    assert agreed(title, ext_neg=as_for_a_get)[3] == IMPLICIT


def ramp(bits, samples=1):
    values = np.add.outer(np.arange(64), np.arange(64)) * ((1 << bits) // 160)
    values = np.stack([values, values[::-1], values // 2], -1) if samples == 3 else values
    colour = {"SamplesPerPixel": 3, "PlanarConfiguration": 0, "PhotometricInterpretation": "RGB"}
    return instance(
        side=64,
        BitsAllocated=8 if bits == 8 else 16,
        BitsStored=bits,
        HighBit=bits - 1,
        ImageType=["ORIGINAL", "PRIMARY", "AXIAL"],
        PixelData=values.astype("u1" if bits == 8 else "<u2").tobytes(),
        **(colour if samples == 3 else {}),
    )


def test_lossy_compression_makes_a_new_instance_that_references_its_source(embedded, tmp_path):
    fitting, too_deep = [ramp(8), ramp(12), ramp(8, 3)], ramp(16)
    lossy = {"transfer_syntaxes": ["JPEGBaseline8Bit", "JPEGExtended12Bit"], "lossy_quality": 90}

    with dcmtk.StoreScp(tmp_path / "in") as peer:
        send(embedded, peer, *fitting, too_deep, **lossy)

    files = peer.files()
    assert pydicom.dcmread(files.pop(too_deep.SOPInstanceUID)).PixelData == too_deep.PixelData
    by_source = {
        pydicom.dcmread(p).SourceImageSequence[0].ReferencedSOPInstanceUID: p
        for p in files.values()
    }
    for original in fitting:
        made = pydicom.dcmread(path := by_source[original.SOPInstanceUID])
        assert made.SOPInstanceUID != original.SOPInstanceUID
        assert (made.ImageType[0], made.LossyImageCompression) == ("DERIVED", "01")
        assert (
            made.DerivationCodeSequence[0].CodeValue == "113040"
            and made.LossyImageCompressionRatio > 2
        )
        dcmtk.run("dcmdjpeg", path, tmp_path / "plain.dcm")
        error = (
            pydicom.dcmread(tmp_path / "plain.dcm").pixel_array.astype(int) - original.pixel_array
        )
        assert np.abs(error).max() < (1 << original.BitsStored) * 0.03


def noisy(image, signed=False):
    """Return a noisy image that uses 12 of its 16 stored bits."""
    pixels = image.pixel_array
    values = pixels // (16 if image.BitsStored == 16 else 1) - (2000 if signed else 0) * np.int32(1)
    values = values + np.random.default_rng(0).integers(0, 8, pixels.shape)
    image.PixelRepresentation = int(signed)
    image.PixelData = values.astype("<i2" if signed else pixels.dtype).tobytes()
    return image, values


def test_lossy_jpeg_2000_keeps_to_its_signal_to_noise_ratio(embedded, tmp_path):
    cases = [noisy(ramp(8)), noisy(ramp(8, 3)), noisy(ramp(12), True), noisy(ramp(16), True)]
    once, _ = noisy(ramp(12))
    once.LossyImageCompression = "01"
    lossy = {"transfer_syntaxes": ["JPEG2000"], "lossy_psnr": 42}

    with StorageScp(accepts=[(CT, [uid.JPEG2000])]) as peer:
        send(embedded, peer, *(image for image, _ in cases), once, **lossy)

    *copies, exact = (decoded(each.data, each.syntax) for each in peer.received)
    assert exact.SOPInstanceUID == once.SOPInstanceUID
    assert np.array_equal(exact.pixel_array, once.pixel_array)
    for made, (original, values) in zip(copies, cases, strict=True):
        assert made.SourceImageSequence[0].ReferencedSOPInstanceUID == original.SOPInstanceUID
        assert made.LossyImageCompressionMethod == "ISO_15444_1"
        assert made.LossyImageCompressionRatio > 1.5
        assert (made.PhotometricInterpretation == "YBR_ICT") == (values.ndim == 3)
        error = np.sqrt(np.mean((made.pixel_array - values) ** 2.0))
        assert 41.9 < 20 * np.log10(np.ptp(values) / error) < 60


@pytest.mark.parametrize(
    "settings",
    [
        {"transfer_syntaxes": ["JPEG2000", "JPEGBaseline8Bit"], "lossy_quality": 50},
        {"by_class": [{"sop_classes": [SR], "transfer_syntaxes": ["JPEG2000"]}], "lossy_psnr": 30},
    ],
)
def test_jpeg_2000_loses_nothing_unless_that_is_set_for_the_class(embedded, settings):
    image, values = noisy(ramp(12))

    with StorageScp(accepts=[(CT, [uid.JPEG2000])]) as peer:
        send(embedded, peer, image, **settings)

    (found,) = peer.received
    assert np.array_equal(decoded(found.data, found.syntax).pixel_array, values)


RULES = [
    {"set": "InstitutionName", "to": "Клиника"},
    {"fill": "StationName", "to": "FILLED"},
    {"fill": "StudyID", "to": "NOT USED"},
    {"map": "PatientSex", "values": {"W": "F", "m": "M"}},
    {"remove": "OperatorsName"},
    {"remove_private": True},
    {"fill": "AcquisitionDate", "to_now": True, "when": {"InstitutionName": "Клин*"}},
]


def untidy(syntax=EXPLICIT):
    nested = [{"OperatorsName": "Nested^Operator", "CodeMeaning": "Hüfte"}]
    image = instance(
        syntax,
        SpecificCharacterSet="ISO_IR 100",
        PatientName="Müller",
        PatientSex="W",
        OperatorsName="Op",
        ProcedureCodeSequence=nested,
    )
    for holder in (image, image.ProcedureCodeSequence[0]):
        holder.private_block(0x0029, "VENDOR", create=True).add_new(1, "LO", "secret")
    return image


def assert_tidied(received, original):
    found = decoded(received.data, received.syntax)
    assert (found.InstitutionName, found.StationName, found.StudyID, found.PatientSex) == (
        "Клиника",
        "FILLED",
        "1",
        "F",
    )
    assert (found.PatientName, found.ProcedureCodeSequence[0].CodeMeaning) == ("Müller", "Hüfte")
    assert not [e for e in found.iterall() if e.is_private or e.keyword == "OperatorsName"]
    assert len(found.AcquisitionDate) == 8
    assert np.array_equal(found.pixel_array, original.pixel_array)


@pytest.mark.parametrize("syntax", [IMPLICIT, BIG_ENDIAN, uid.DeflatedExplicitVRLittleEndian])
def test_outgoing_rules_leave_the_stored_bytes_unchanged(embedded, syntax):
    image = untidy(syntax)

    with StorageScp(accepts=[(CT, [syntax])]) as peer:
        send(embedded, peer, image, rules_out=RULES)

    assert_tidied(peer.received[0], image)
    _, (ours,) = peers.get(
        embedded, offers=[(CT, [syntax])], StudyInstanceUID=image.StudyInstanceUID
    )
    assert ours.data == encoded(image)


@pytest.mark.parametrize("first_copy_wins", [False, True])
def test_incoming_rules_create_the_version_that_is_found_and_forwarded(start_hub, first_copy_wins):
    image, tidy = untidy(), instance()
    with StorageScp() as peer:
        known = peer.as_peer() | {"MODALITY": {"rules_in": RULES}, "NEAT": {"rules_in": RULES[2:]}}
        storage = {"first_copy_wins": first_copy_wins}
        hub = start_hub({"peers": known, "routes": [{"to": [peer.title]}], "storage": storage})
        peers.store_ok(hub, image, image)
        assert [match.PatientSex for match in peers.find(hub, PatientSex="")] == ["F"]
        peers.store_ok(hub, tidy, calling="NEAT")
        wait_until(lambda: tidy.SOPInstanceUID in peer.uids())

    assert peer.uids() == [image.SOPInstanceUID, tidy.SOPInstanceUID]
    assert_tidied(peer.received[0], image)
    assert len(hub.blob_files()) == 3
    assert any(path.read_bytes().endswith(encoded(image)) for path in hub.blob_files())
    hub.gateway.stop()
    (hub.data / "storage.db").unlink()
    assert hub.cli("reindex").returncode == 0
    assert_tidied(peers.get(hub.start(), StudyInstanceUID=image.StudyInstanceUID)[1][0], image)


@pytest.mark.parametrize(
    ("carrier", "syntax", "side"),
    [
        (uid.RawDataStorage, EXPLICIT, 8),
        (SR, IMPLICIT, 300),
        (uid.SecondaryCaptureImageStorage, EXPLICIT, 8),
    ],
)
def test_a_refused_class_travels_wrapped_and_is_unwrapped_on_return(
    embedded, carrier, syntax, side
):
    image = instance(SOPClassUID=PRIVATE, side=side)
    with StorageScp(accepts=[(carrier, [syntax])]) as peer:
        send(embedded, peer, image)
        assert peer.received == []
        send(embedded, peer, image, wrap_refused=True)
    wrapper = decoded(peer.received[0].data, syntax)
    assert (wrapper.SOPClassUID, wrapper.PatientID, wrapper.StudyInstanceUID) == (
        carrier,
        image.PatientID,
        image.StudyInstanceUID,
    )
    assert wrapper.private_block(9, "DIMSEHUB WRAPPED")[6].value == encoded(image)
    embedded.storage.call("storage/delete-study", {"study": image.StudyInstanceUID, "force": True})

    with RawAssociation(embedded, [(carrier, [syntax])]) as wire:
        assert wire.store(wrapper, peer.received[0].data).Status == 0

    _, got = peers.get(
        embedded, offers=[(carrier, [syntax])], StudyInstanceUID=image.StudyInstanceUID
    )
    (match,) = peers.find(
        embedded, "IMAGE", StudyInstanceUID=image.StudyInstanceUID, SOPInstanceUID=""
    )
    assert (got, match.SOPInstanceUID) == ([], image.SOPInstanceUID)
    assert any(
        p.read_bytes().endswith(encoded(image)) and b"DERIVED" in p.read_bytes()[:500]
        for p in embedded.blob_files()
    )


def test_a_wrapper_whose_content_is_damaged_is_kept_as_it_is(embedded):
    image = instance(SOPClassUID=PRIVATE)
    with StorageScp(accepts=[(SR, [EXPLICIT])]) as peer:
        send(embedded, peer, image, wrap_refused=True)
    data = peer.received[0].data.replace(image.PixelData, bytes(len(image.PixelData)))

    with RawAssociation(embedded, [(SR, [EXPLICIT])]) as wire:
        assert wire.store(decoded(data, EXPLICIT), data).Status == 0

    found = peers.find(embedded, "IMAGE", StudyInstanceUID=image.StudyInstanceUID, SOPClassUID="")
    assert sorted(match.SOPClassUID for match in found) == [SR, PRIVATE]
