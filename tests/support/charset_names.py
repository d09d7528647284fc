"""This module has a name in each character set of PS3.3 C.12.1.1.2, encoded by Python's codecs."""

# Registration number, codec, the last bytes of its escape sequence (Table C.12-3), and a name.
_SINGLE_BYTE = [
    (100, "latin_1", b"-A", "Ödegård"),
    (101, "iso8859_2", b"-B", "Černý"),
    (109, "iso8859_3", b"-C", "Ħabib"),
    (110, "iso8859_4", b"-D", "Ķēniņš"),
    (126, "iso8859_7", b"-F", "Διονυσιος"),
    (127, "iso8859_6", b"-G", "قباني"),
    (138, "iso8859_8", b"-H", "שרון"),
    (144, "iso8859_5", b"-L", "Иванов"),
    (148, "iso8859_9", b"-M", "Çağrı"),
    (166, "tis_620", b"-T", "สมชาย"),
    (203, "iso8859_15", b"-b", "Œuvray"),
    (13, "shift_jis", b")I", "ﾔﾏﾀﾞ"),
]

NAMES = [  # (Specific Character Set, name, encoded name)
    *((f"ISO_IR {number}", name, name.encode(codec)) for number, codec, _, name in _SINGLE_BYTE),
    *(
        (f"\\ISO 2022 IR {number}", name, b"\x1b" + escape + name.encode(codec))
        for number, codec, escape, name in _SINGLE_BYTE
    ),
    ("\\ISO 2022 IR 87", "宮本", "宮本".encode("iso2022_jp")),
    ("\\ISO 2022 IR 87\\ISO 2022 IR 159", "森鷗外", "森鷗外".encode("iso2022_jp_2")),
    ("\\ISO 2022 IR 149", "김희중", b"\x1b$)C" + "김희중".encode("euc_kr")),
    ("\\ISO 2022 IR 58", "张小东", b"\x1b$)A" + "张小东".encode("gb2312")),
    ("ISO_IR 192", "Nguyễn", "Nguyễn".encode()),
    ("GB18030", "王㐀", "王㐀".encode("gb18030")),
    ("GBK", "誠", "誠".encode("gbk")),  # its second byte is that of a backslash
]
