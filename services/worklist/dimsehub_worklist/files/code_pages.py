"""Tell the Windows code page of a file that does not name it, where its words leave no doubt.

A reading is possible if each word that is not ASCII could be a word of one language of that page.
"""

import re

WESTERN = "windows-1252"

_ALPHABETS = {
    WESTERN: (
        *("äöüßé", "àâæçéèêëîïôœùûüÿ", "áéíñóúüºª", "ãõçáàâêéíóôúü", "àèéìòóù"),
        *("åæøéü", "åäöéüšž", "àçèéíïòóúü"),
    ),
    "windows-1250": ("ąćęłńóśźż", "áäčďéěíĺľňóôöŕřšťúůüýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "windows-1251": ("абвгдеёжзийклмнопрстуфхцчшщъыьэюяєіїґў", "абвгдђежзијклљмнњопрстћуфхцчџш"),
    "windows-1253": ("αάβγδεέζηήθιίϊκλμνξοόπρσςτυύφχψωώ",),
    "windows-1254": ("âçğıi̇îöşûü",),
    "windows-1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äöõüšž"),
}
_SIGNS = "\u00a0°µ–—‘’“”„«»…€£§®×±·"
_WORD = re.compile(rf"[^\x00-@\[-`{{-\x7f{_SIGNS}]+")
_VOWELS = re.compile("[аеёиоуыэюяєії]")
_GREEK_ACCENTS = re.compile("[άέήίόύώ]")


def possible_code_pages(content: bytes) -> list[str]:
    """The Western page alone if it is possible: most of its words are possible elsewhere too."""
    words = b" ".join(set(re.findall(rb"[A-Za-z\x80-\xff]+", content)))
    if _could_be(words, WESTERN):
        return [WESTERN]
    return [page for page in _ALPHABETS if _could_be(words, page)]


def is_not_western(cell: bytes) -> bool:
    return not _could_be(cell, WESTERN)


def _could_be(content: bytes, page: str) -> bool:
    try:
        words = _WORD.findall(content.decode(page))
    except UnicodeDecodeError:
        return False
    return all(_is_a_word(word, page) for word in words if not word.isascii())


def _is_a_word(word: str, page: str) -> bool:
    lower = word.lower()
    foreign = [letter for letter in lower if not letter.isascii()]
    if not any(set(foreign) <= set(alphabet) for alphabet in _ALPHABETS[page]):
        return False
    is_capitals = word.replace("ß", "").isupper()
    if not is_capitals and any(not each.isascii() and each.isupper() for each in word[1:]):
        return False
    if page == "windows-1251":
        return len(foreign) == len(word) and (is_capitals or bool(_VOWELS.search(lower)))
    if page == "windows-1253":
        accents = len(_GREEK_ACCENTS.findall(lower))
        is_stressed = accents == 1 or (not accents and (is_capitals or len(word) < 5))
        return len(foreign) == len(word) and is_stressed and "ς" not in lower[:-1]
    return len(foreign) < len(lower) or len(word) == 1
