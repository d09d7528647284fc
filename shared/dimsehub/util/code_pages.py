"""Detect the Windows code page of a file that does not declare one.

A code page is possible if, in that page, each non-ASCII word of the file could be a word of one of
the page's languages.
"""

import re

WESTERN = "windows-1252"

# For each code page, the non-ASCII letters of each language that uses it.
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
_SYMBOLS = "\u00a0°µ–—‘’“”„«»…€£§®×±·"
_WORD = re.compile(rf"[^\x00-@\[-`{{-\x7f{_SYMBOLS}]+")
_CYRILLIC_VOWELS = re.compile("[аеёиоуыэюяєії]")
_GREEK_ACCENTS = re.compile("[άέήίόύώ]")


def possible_code_pages(content: bytes) -> list[str]:
    """Return the code pages in which the content is plausible text.

    If the Western page is possible, it is the only result, because most Western words are plausible
    in other pages too.
    """
    words = b" ".join(set(re.findall(rb"[A-Za-z\x80-\xff]+", content)))
    if _is_plausible_text(words, WESTERN):
        return [WESTERN]
    return [page for page in _ALPHABETS if _is_plausible_text(words, page)]


def is_not_western(cell: bytes) -> bool:
    """Return whether the text is implausible in the Western code page."""
    return not _is_plausible_text(cell, WESTERN)


def _is_plausible_text(content: bytes, page: str) -> bool:
    try:
        words = _WORD.findall(content.decode(page))
    except UnicodeDecodeError:
        return False
    return all(_is_plausible_word(word, page) for word in words if not word.isascii())


def _is_plausible_word(word: str, page: str) -> bool:
    """Return whether the letters, case and accents of a word fit a language of the code page."""
    lower = word.lower()
    non_ascii = [letter for letter in lower if not letter.isascii()]
    if not any(set(non_ascii) <= set(alphabet) for alphabet in _ALPHABETS[page]):
        return False
    is_upper_case = word.replace("ß", "").isupper()
    if not is_upper_case and any(not letter.isascii() and letter.isupper() for letter in word[1:]):
        return False
    if page == "windows-1251":
        return len(non_ascii) == len(word) and (
            is_upper_case or bool(_CYRILLIC_VOWELS.search(lower))
        )
    if page == "windows-1253":
        accents = len(_GREEK_ACCENTS.findall(lower))
        is_stressed = accents == 1 or (not accents and (is_upper_case or len(word) < 5))
        return len(non_ascii) == len(word) and is_stressed and "ς" not in lower[:-1]
    # A word in the Latin script has an ASCII letter, unless it is a single letter.
    return len(non_ascii) < len(lower) or len(word) == 1
