"""These tests cover decoding and encoding text in DICOM's character sets."""

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dimsehub.dicom.attributes import decode_attributes, encode_attributes
from dimsehub.dicom.charsets import character_set
from dimsehub.dicom.uids import EXPLICIT
from tests.support.charset_names import NAMES
from tests.support.instances import CHARSET_FILES, data_set_bytes, decoded, syntax_of

# PS3.5 H.3.1, H.3.2, I.2 and K.2.
STANDARD_EXAMPLES = [
    (
        "\\ISO 2022 IR 87",
        "Yamada^Tarou=山田^太郎=やまだ^たろう",
        b"Yamada^Tarou=\x1b$B;3ED\x1b(B^\x1b$BB@O:\x1b(B=\x1b$B$d$^$@\x1b(B^\x1b$B$?$m$&\x1b(B",
    ),
    (
        "ISO 2022 IR 13\\ISO 2022 IR 87",
        "ﾔﾏﾀﾞ^ﾀﾛｳ=山田^太郎=やまだ^たろう",
        b"\xd4\xcf\xc0\xde^\xc0\xdb\xb3=\x1b$B;3ED\x1b(J^\x1b$BB@O:\x1b(J"
        b"=\x1b$B$d$^$@\x1b(J^\x1b$B$?$m$&\x1b(J",
    ),
    (
        "\\ISO 2022 IR 149",
        "Hong^Gildong=洪^吉洞=홍^길동",
        b"Hong^Gildong=\x1b$)C\xfb\xf3^\x1b$)C\xd1\xce\xd4\xd7"
        b"=\x1b$)C\xc8\xab^\x1b$)C\xb1\xe6\xb5\xbf",
    ),
    (
        "\\ISO 2022 IR 58",
        "Zhang^XiaoDong=张^小东=",
        b"Zhang^XiaoDong=\x1b$)A\xd5\xc5^\x1b$)A\xd0\xa1\xb6\xab=",
    ),
]


@pytest.mark.parametrize(("declared", "name", "data"), STANDARD_EXAMPLES)
def test_the_examples_of_the_standard_are_decoded(declared, name, data):
    assert character_set(declared).decode(data, "PN") == name
    assert character_set(declared).encode(name, "PN") == data


@pytest.mark.parametrize(("declared", "name", "data"), NAMES)
def test_every_defined_term_is_supported(declared, name, data):
    assert character_set(declared).decode(data, "PN") == name
    assert character_set(declared).encode(name, "PN") == data


@pytest.mark.parametrize("path", sorted(CHARSET_FILES.glob("*.dcm")), ids=lambda path: path.name)
def test_pydicoms_files_read_as_pydicom_reads_them(path):
    theirs, ours = pydicom.dcmread(path), decode_attributes(data_set_bytes(path), syntax_of(path))
    if "PatientName" not in theirs:  # these declare a character set inside an item
        theirs, ours = theirs[0x00321064][0], ours["RequestedProcedureCodeSequence"][0]

    assert ours["PatientName"].rstrip("=") == str(theirs.PatientName)


@pytest.mark.parametrize("declared", ["", "ISO_IR 6", "ISO IR 100", "iso-ir 100", "UNHEARD OF"])
def test_undeclared_or_misdeclared_latin_1_is_read_as_latin_1(declared):
    assert character_set(declared).decode(b"H\xfcfte") == "Hüfte"


def test_a_kanji_that_holds_the_byte_of_a_backslash_stays_one_value():
    data = "宮本".encode("iso2022_jp")

    assert b"\\" in data
    assert character_set("\\ISO 2022 IR 87").decode(data) == "宮本"


def test_a_delimiter_restores_the_first_character_set():
    both = character_set("ISO 2022 IR 100\\ISO 2022 IR 144")

    assert both.decode(b"\x1b-L\xef^\xfc", "PN") == "я^ü"


@pytest.mark.parametrize(
    ("name", "preferred", "expected"),
    [
        ("Doe", [], None),
        ("Hüfte", [], "ISO_IR 100"),
        ("Hüfte", ["ISO_IR 144", "ISO_IR 101"], "ISO_IR 101"),
        ("Иванов", ["", "ISO_IR 100"], "ISO_IR 192"),
    ],
)
def test_text_is_encoded_in_the_first_character_set_that_fits_and_declares_it(
    name, preferred, expected
):
    back = decoded(encode_attributes({"PatientName": name}, EXPLICIT, preferred), EXPLICIT)

    assert (back.PatientName, back.get("SpecificCharacterSet")) == (name, expected)


@given(
    st.text("aZ ^=\\üяΩ山本ﾀ홍丂€ก¥", max_size=10),
    st.sampled_from([each[0] for each in NAMES + STANDARD_EXAMPLES]),
)
def test_text_is_written_exactly_or_not_at_all(text, declared):
    try:
        data = character_set(declared).encode(text, "PN")
    except UnicodeEncodeError:
        assert not text.isascii()
    else:
        assert character_set(declared).decode(data, "PN") == text


@given(st.lists(st.sampled_from([b"\x1b", b"$", b"(", b")", b"B", b"C", b"\xff", b"\xb0", b"^"])))
def test_any_bytes_give_text_that_can_be_stored(parts):
    for declared, _, _ in STANDARD_EXAMPLES:
        text = character_set(declared).decode(b"".join(parts))
        assert text.encode().decode() == text


@pytest.mark.parametrize("name", ["森田^花子", "表^能", "髙橋^ｿｳ", "ﾔﾏﾀﾞ^ﾀﾛｳ"])
@pytest.mark.parametrize("declared", ["ISO_IR 13", "ISO 2022 IR 13\\ISO 2022 IR 87"])
def test_shift_jis_declared_as_its_single_byte_character_set_is_decoded(name, declared):
    """The second byte of 表 is that of a backslash."""
    assert character_set(declared).decode(name.encode("cp932"), "PN") == name
