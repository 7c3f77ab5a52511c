"""Dates as people write them: ISO, month or day first, month names, AM and PM, and UTC offsets."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .numbers import without_missing
from .table import present

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NAME = "(?:" + "|".join(month[:3] for month in _MONTHS) + ")[a-z]*"
_SPACE = "[ \u00a0\u202f]"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
TIME_OF_DAY = (
    r"(?P<hour>\d{1,2})(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    rf"{_SPACE}*(?:(?P<half>[ap])\.? ?m\.?)?"
    rf"{_SPACE}*(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?"
)
_DATE = (
    rf"(?i)^{_WEEKDAY}"
    rf"(?P<a>\d{{1,4}}|{_NAME})(?:st|nd|rd|th)?(?:[-/]|\.? +|\.)"
    rf"(?P<b>\d{{1,2}}|{_NAME})(?:st|nd|rd|th)?(?:[-/]|[.,]? +|\.)"
    rf"(?P<c>\d{{1,4}})(?:(?:t|_|,?{_SPACE}+(?:at )?){TIME_OF_DAY})?$"
)
COMPACT_DAY = r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"  # 20240131
COMPACT_MINUTE = r"([01]\d|2[0-3])([0-5]\d)"
_ANY_DAY = r"(\d{4})-?(\d\d)-?(\d\d)"
_ZONE = r"( *(?:z|utc|gmt)?(?:[+-]\d\d:?(?:\d\d)?)?)"
# Other forms, each with its rewriting into one that _DATE reads: C's ctime, git's default, a range of days as
# pandas writes a week, web server logs and compact ISO.
_REWRITES = (
    (rf"(?i)^{_WEEKDAY}({_NAME} +\d\d?) +(\d\d?:[\d:.]+(?: ?[ap]m)?){_ZONE} +(\d{{4}})$", r"\1 \4 \2\3"),
    (rf"(?i)^{_WEEKDAY}({_NAME} +\d\d?) +(\d\d?:[\d:.]+) +(\d{{4}}){_ZONE}$", r"\1 \3 \2\4"),
    (r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1"),
    (rf"(?i)^\[?(\d\d/{_NAME}/\d{{4}}):([^\]]+)\]?$", r"\1 \2"),
    (rf"(?i)^{_ANY_DAY}t(\d\d)(\d\d)(\d\d(?:[.,]\d+)?){_ZONE}$", r"\1-\2-\3 \4:\5:\6\7"),
    (rf"(?i)^{_ANY_DAY}t(\d\d)(\d\d){_ZONE}$", r"\1-\2-\3 \4:\5\6"),
    (rf"(?i)^{COMPACT_DAY}[ _-]?{COMPACT_MINUTE}([0-5]\d(?:\.\d+)?){_ZONE}$", r"\1-\2-\3 \4:\5:\6\7"),
    (rf"(?i)^{COMPACT_DAY}[ _-]?{COMPACT_MINUTE}{_ZONE}$", r"\1-\2-\3 \4:\5\6"),
    (rf"(?i)^{COMPACT_DAY}(t\d.*|[ _]\d\d?:.*|)$", r"\1-\2-\3\4"),
)
_TWO_NUMBERS = re.compile(r"\d\D+\d|\d{8}")
_NUMBERS_ONLY = re.compile(r"\d+(\.\d+)? +[\d. ]+|[1-9]\d{0,2}(\.\d{3})+")


def looks_like_date(cell: str) -> bool:
    """Digits alone do not, although a column of dates may be written so."""
    cell = cell.strip()
    if not _TWO_NUMBERS.search(cell):
        return False
    if re.match(_DATE, cell):
        return not _NUMBERS_ONLY.fullmatch(cell)
    if cell.replace(".", "", 1).isdigit():
        return False
    return any(re.match(_DATE, re.sub(form, usual, cell)) for form, usual in _REWRITES if re.match(form, cell))


def month_number(word: str) -> int:
    """From its English name, or the start of that; 0 if it is neither."""
    return next((number for number, month in enumerate(_MONTHS, 1) if month.startswith(word.casefold())), 0)


def day_numbers(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and which of the dates exist."""
    months = (year - 1970) * 12 + month - 1
    first = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    after = (months + 1).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return first + day - 1, (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first)


def full_year(short: np.ndarray) -> np.ndarray:
    return short + np.where(short < 69, 2000, 1900)


class Fields:
    """The parts of each date in a chunk. `a`, `b` and `c` are its first three, before it is known which is the day."""

    def __init__(self, cells: pa.Array) -> None:
        self.text = without_missing(cells)
        self.parts = pc.extract_regex(self.text, _DATE)
        usual = self.text
        for pattern, replacement in _REWRITES if self.parts.null_count > self.text.null_count else ():
            usual = pc.replace_substring_regex(usual, pattern, replacement)
        if usual is not self.text:
            self.parts = pc.extract_regex(usual, _DATE)
        self.found = present(self.parts)
        self.unreadable = present(self.text) & ~self.found
        self.a, self.a_named = self._number_or_month("a")
        self.b, self.b_named = self._number_or_month("b")
        self.c = self.number("c")
        self.year_first = (self.length("a") > 2) & ~self.a_named
        self.short_year = self.found & ~self.year_first & (self.length("c") <= 2)
        self.undecided = self.found & ~(self.year_first | self.a_named | self.b_named)

    def word(self, name: str) -> pa.Array:
        return pc.if_else(self.found, pc.utf8_lower(self.parts.field(name)), "")

    def length(self, name: str) -> np.ndarray:
        return pc.utf8_length(self.parts.field(name)).to_numpy() * self.found

    def number(self, name: str) -> np.ndarray:
        return pc.utf8_lpad(self.word(name), 1, "0").cast(pa.int64()).to_numpy()

    def equals(self, name: str, word: str) -> np.ndarray:
        return pc.equal(self.word(name), word).to_numpy(zero_copy_only=False)

    def _number_or_month(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        encoded = self.word(name).dictionary_encode()
        words = encoded.dictionary.to_pylist()
        codes = encoded.indices.to_numpy()
        values = [month_number(word) if word.isalpha() else int(word or 0) for word in words]
        return np.array(values, np.int64)[codes], np.array([word.isalpha() for word in words], bool)[codes]
