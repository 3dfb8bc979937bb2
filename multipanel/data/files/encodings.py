"""Finds the encoding of a text file."""

from __future__ import annotations

import codecs
import itertools
import re
from pathlib import Path

from multipanel.data.files.remarks import Remark, give
from multipanel.errors import DataError

CHUNK, SAMPLED_LINES = 1 << 20, 2_000
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
]
# Other scripts, read as Western, give runs of accents, or signs in the middle of words.
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0]{4}|[a-z][^\0-\x7fÀ-ÿ\xa0šžœ\u2019\xb4\u2013\u2014][a-z]")
_LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "iso8859_2", "cp850", "mac_roman")
_ALPHABETS = [
    *("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúü", "áàâãçéêíóôõú", "àçèéíïòóúü", "åäöé", "æøåé"),
    *("áðéíóúýþæö", "äõöüšž", "áčďéěíňóřšťúůýžäĺľôŕ", "ąćęłńóśźż", "áéíóöőúüű", "ăâîşţ"),
    *("àèéìòù", "čćđšž", "âçğîöşüû\N{LATIN SMALL LETTER DOTLESS I}"),
]
_MISPLACED = re.compile(
    "ñ(?![aeiouáéíóú])|[yz]õ|[a-z]þ|^Ý|^[^aeiouyAEIOUY\\x80-\\uffff]+[šž][^aeiouy\\x80-\\uffff]+$"
)
_UNITS = re.compile(r"(?<=m)[²³]|µ(?=[gmls]\b)|[€®°ºª](?![a-z])")
# A sign counts as a letter beside one, where another code page has a letter.
_WORD = re.compile("[A-Za-z\x80-\x9f\xa1-\xb3\xb5-\u2012\u2020-\uffff]{3,}")


def find_encoding(file: Path, remarks: list[Remark]) -> str:
    with file.open("rb") as stream:
        head = stream.read(4_096)
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(byte < 9 for byte in head) > max(len(head) // 10, 4):
        raise DataError(
            "The file is neither text nor of a known format. Save it as CSV, Parquet or Excel."
        )
    if _is_utf8(file):
        return "utf-8"
    encoding = _code_page(file)
    remarks.append(
        Remark(
            f"The file is not UTF-8, and was read as {encoding}. If its letters come out wrong, "
            f"{give('encoding=')}."
        )
    )
    return encoding


def _is_utf8(file: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with file.open("rb") as stream:
        try:
            while chunk := stream.read(CHUNK):
                decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
    return True


def _code_page(file: Path) -> str:
    with file.open(encoding="latin-1") as stream:
        found = (line.encode("latin-1") for line in stream if not line.isascii())
        lines = list(itertools.islice(found, SAMPLED_LINES))
    sample = b"".join(lines)
    western = sample.decode("cp1252", "replace")
    n_utf8 = sum("\ufffd" not in line.decode("utf-8", "replace") for line in lines)
    # A few letters of a two-byte code page are UTF-8 by chance, but never these pairs.
    if n_utf8 > len(lines) // 2 or (n_utf8 and re.search(rb"[A-Za-z]\xc3[\x80-\xbf]", sample)):
        raise DataError(
            "The file mixes UTF-8 with another encoding, so one label may have two spellings. Save "
            f"all of it as UTF-8, or {give('encoding=')}."
        )
    misfits = {page: _misfits(sample.decode(page, "replace")) for page in _LATIN_PAGES}
    latin = min(misfits, key=misfits.__getitem__)
    is_western = "\ufffd" not in western and not _NOT_WESTERN.search(western)
    has_accents = re.search(rb"[A-Za-z][\x80-\xff]", sample) and not re.search(
        rb"[\x80-\xff]{4}", sample
    )
    if has_accents and 4 * misfits[latin] <= misfits["cp1252"]:
        return latin
    if is_western:
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "latin-1" if best is None else best.encoding


def _misfits(text: str) -> int:
    """The words whose letters no one language has, or has in those places."""
    text = re.sub(_UNITS, " ", text)
    words = {word for word in re.findall(_WORD, text) if not word.isascii()}
    accents = {
        word: {c for c in word.replace("İ", "I").lower() if not c.isascii()} for word in words
    }
    return sum(
        not any(own <= set(letters) for letters in _ALPHABETS)
        or not (word[1:].islower() or word.isupper())
        or _MISPLACED.search(word) is not None
        for word, own in accents.items()
    )
