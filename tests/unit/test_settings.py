"""These tests cover reading settings from files and variables, and the errors for mistakes."""

import json
import re

import pytest

from dimsehub.errors import UsageError
from dimsehub.settings import SettingsSource

EXAMPLE = '# Röntgen\n[dicom]\nport = 104\n[peers."No Name"]\nhost = "::1"\nport = 8104\n'


@pytest.fixture
def load(tmp_path):
    def load(content="", **environ):
        path = tmp_path / "hub.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return SettingsSource(path, environ=environ).current

    return load


def test_with_no_settings_the_hub_is_closed_to_other_machines(load):
    settings = load()

    assert (settings.dicom.host, settings.http.host) == ("127.0.0.1", "127.0.0.1")
    assert settings.dicom.accepts_unknown_callers
    assert not load(DIMSEHUB_DICOM__HOST="0.0.0.0").dicom.accepts_unknown_callers
    assert not load(DIMSEHUB_DICOM__HOST="pacs.example").dicom.accepts_unknown_callers
    opened = load('[dicom]\nhost = "::"\nallow_unknown_callers = true')
    assert opened.dicom.accepts_unknown_callers


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf_8", "utf_8_sig", "utf_16", "utf_16_be", "utf_32"])
def test_a_file_reads_the_same_however_an_editor_saved_it(load, encoding, newline):
    settings = load(EXAMPLE.replace("\n", newline).encode(encoding))

    assert (settings.dicom.port, settings.peers["No Name"].host) == (104, "::1")


def test_environment_variables_override_the_file(load):
    settings = load(
        EXAMPLE,
        DIMSEHUB_DICOM__PORT="11113",
        DIMSEHUB_DICOM__AE_TITLE="1234",
        DIMSEHUB_DICOM__OTHER_AE_TITLES="A, b",
        DIMSEHUB_DICOM__TIMEOUTS__IDLE="5",
        DIMSEHUB_PEERS=json.dumps({"CT 1": {}}),
        DIMSEHUB_PEERS__Pacs__HOST="[::1]",
        DIMSEHUB_DATA="/data",
        DIMSEHUB_PORT="tcp://added-by-kubernetes:104",
    )

    dicom = settings.dicom
    assert (dicom.port, dicom.ae_title, dicom.other_ae_titles) == (11113, "1234", ["A", "b"])
    assert dicom.timeouts.idle == 5
    assert {title: peer.host for title, peer in settings.peers.items()} == {
        "CT 1": None,
        "Pacs": "::1",
    }


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("[dicom]\nprot = 1", "no setting `dicom.prot`. Did you mean `dicom.port`"),
        ("[dicom]\nAETitle = 'A'", "Did you mean `dicom.ae_title`"),
        ("[dicon]\nport = 1", "Did you mean `dicom`"),
        ("[peer.PACS]\nport = 1", "Did you mean `peers`"),
        ("ae_title = 'A'", "Did you mean `dicom.ae_title`"),
        ("[peers.PACS]\nhots = 'a'", "Did you mean `peers.PACS.host`"),
        (
            "[dicom]\nport = 70000",
            "`dicom.port` is invalid: it should be less than or equal to 65535",
        ),
        ("[peers.SEVENTEEN_LETTERS]", "an AE title must have 1 to 16"),
        ("[peers.PACS]\nhost = 'pacs:104'", "with no port"),
        ("[peers.PACS]\nport = 104", "needs a host too"),
        ("[peers]\nPACS = 'pacs'", "Write it as [peers.PACS]"),
        (
            "[[routes]]\nto = ['PACS']",
            "`routes.0.to` names PACS. Set host and port under [peers.PACS]",
        ),
        ("[routes]\nto = ['PACS']", "Write each entry under [[routes]]"),
        ("[[routes]]\nto = ['A']\nwen = {}", "Did you mean `routes.when`"),
        ("[[routes]]\nto = ['A']\nwhen = {Modalty = 'CT'}", "Did you mean Modality"),
        ("[[routes]]\nto = ['A']\nwhen = {StudyDate = 'today'}", "StudyDate must be YYYYMMDD"),
        ("[peers.A]\ntransfer_syntaxes = ['JPEGLSlossless']", "Did you mean JPEGLSLossless"),
        ("[peers.A]\nlossy_quality = 90", "needs JPEGBaseline8Bit"),
        ("[peers.A]\nlossy_psnr = 50", "needs JPEG2000"),
        ("[peers.A]\nrules_in = [{set = 'PatientSex'}]", "need either `to` or `to_now`"),
        ("[peers.A]\nrules_in = [{set = 'StudyDate', to = 'May'}]", "not a valid StudyDate"),
        ("[peers.A]\nrules_out = [{remove = 'SOPInstanceUID'}]", "no rule may change"),
        ("[peers.A]\nrules_out = [{remove_tags = ['(0028,****)']}]", "may change BitsAllocated"),
        ("[peers.A]\nrules_out = [{remove_tags = ['60xx3000']}]", "as a keyword or as a tag"),
        ("[peers.A]\nrules_in = [{set = 'StudyID', to_now = true}]", "for dates and times"),
        ("[peers.A]\nrules_in = [{remove = 'StudyID', if_between = [0, 1]}]", "of VR DS or IS"),
        ("[peers.A]\nrules_in = [{remove = 'StudyID', when = {Rows = 1}}]", "Rows is not text"),
        ("[peers.A]\nrules_in = [{add_item = 'StudyID', values = {StudyID = 1}}]", "a sequence"),
        ("[peers.A]\ncommit_after = 'B'", "must be a peer with `commitment = true`"),
        ("[mpps]\nforward_to = ['RIS']", "Set host and port under [peers.RIS]"),
        ("[[worklist.upstream]]\npeer = 'RIS'", "Set host and port under [peers.RIS]"),
        ("[[worklist.stations]]\nae_title = 'A'\nset_modality = 'ct'", "not a valid Modality"),
        ("[peers.A]\nworklist_character_sets = ['Latin-1']", "such as 'ISO_IR 100'"),
        ("[hl7]\nport = 2575\nhost = '0.0.0.0'", "allow_from"),
        ("[hl7]\ncharacter_set = 'zlib'", "not a known character set"),
        ("[printers.A]\nfilm_size = 'B9'", "Write it as 14INX17IN"),
        ("[printers.A]\nipp = 'lpd://host'", "write it as ipp://host"),
        ("[printers.A]\npdf = false", "its films go nowhere"),
        ("[printers.A]\ndicom = 'DRY'", "Set host and port under [peers.DRY]"),
        ("[printers.A]\nfilmsize = 'A4'", "Did you mean `printers.A.film_size`"),
        ("[burners.A]\nquiet = 5", "either a `drive`"),
        ("[burners.A]\ndrive = 'x'\ncapacity = 700", "with a unit, such as 700MB"),
        ("[burners.A]\ndrive = 'x'\ncapacity = '4,700 MB'", "as 700MB or 4.7GB"),
        ("[burners.A]\ndrive = 'x'\n[peers.A]", "neither the hub nor a peer"),
        ("[peers.A]\ndeidentify = { level = 'low', retain = ['uids'] }", "only the level `basic`"),
        (
            "[peers.A]\ncommit_after = 'A'\ncommitment = true\ndeidentify = 'low'",
            "cannot be an archive",
        ),
        ("[dicom]\nae_title = “A”", "line 2"),
        (EXAMPLE.encode("cp1252"), "line 1: this is not UTF-8"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(load, content, expected):
    with pytest.raises(UsageError, match=rf"hub\.toml.*{re.escape(expected)}"):
        load(content)


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        ("[dicom]\nbanana = 1", "Correct or remove it."),
        ("[kitchen]\nsink = 1", "Correct or remove it."),
        ("[peers.A]\ncolour = 'red'", "Correct or remove it."),
        ("[[routes]]\nto = ['A']\nwhen = {Banana = 'CT'}", "Use its keyword from DICOM PS3.6."),
        ("[peers.A]\ntransfer_syntaxes = ['Fastest']", "Use its keyword from DICOM PS3.6."),
    ],
)
def test_an_unrelated_name_gets_no_suggestion(load, content, remedy):
    with pytest.raises(UsageError) as raised:
        load(content)

    assert "Did you mean" not in str(raised.value)
    assert str(raised.value).endswith(remedy)


def test_a_mistake_in_a_variable_names_the_variable_and_never_a_secret(load):
    with pytest.raises(UsageError, match=r"DIMSEHUB_DICOM__PROT: .*`dicom\.port`"):
        load(DIMSEHUB_DICOM__PROT="1")
    with pytest.raises(UsageError, match="DIMSEHUB_HTTP__TOKEN") as raised:
        load(DIMSEHUB_HTTP__TOKEN="hunter2")
    assert "hunter2" not in str(raised.value)
