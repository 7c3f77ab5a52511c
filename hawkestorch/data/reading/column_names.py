"""What a column's name says about its contents."""

import functools
import re
import unicodedata
from collections.abc import Mapping

DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")

_TIMES = {"time", "times", "t", "timestamp", "time stamp", "date", "datetime", "date_time", "date time"}
_OTHER_TIMES = re.compile(
    r"days|ts|epoch|timestamps|(event|unix|spike|arrival) (time|times|timestamp)|time since start"
    r"|(t|time|timestamp) (s|ms|us|ns|sec|seconds|min|minutes|h|hours|d|days|utc)"
)
_PART_SPELLINGS = {
    "year": {"year", "yr", "yyyy", "yyy", "yy", "jahr"},
    "month": {"month", "mon", "mo", "mth", "mm", "mn", "monat"},
    "day": {"day", "dy", "da", "dd", "day of month", "tag"},
    "hour": {"hour", "hours", "hr", "hh", "ho", "h", "stunde"},
    "minute": {"minute", "minutes", "min", "mi", "mn", "mm"},
    "second": {"second", "seconds", "sec", "ss", "se", "sc", "ss ss", "sekunde"},
}
_OTHER_PARTS = {"weekday", "day of week", "day of year", "doy", "week", "quarter"}
_TIME_OF_DAY = re.compile(r"((event|origin|local|utc) )?(time|hour|hr)( (of day|utc|local|occ))?|hhmm(ss)?")
_PERIODS = {
    "weeks": r"(?<!bi)week(?!day|end)|woche|semaine|semana|wk|kw|yyyyww",
    "months": r"month|monat|mois|yyyymm",
    "quarters": r"quarter|quartal|qtr",
}
_YEAR = r"year|yr|yyyy|jahr|ann[eé]e|a[nñ]o"
_CALENDAR = r"(iso|epi|epidemiological|mmwr|cdc|calendar|kalender|melde|report|reporting|onset|time)?"
_PERIOD_NAME = re.compile(
    f"{_CALENDAR}({_YEAR})?{_CALENDAR}({'|'.join(_PERIODS.values())})(no|nr|num|number|ofyear|code|id)?"
)
_WORDS_OF_A_DATE = {"date", "time", "datetime", "timestamp", "dt", "day", "of", "at", "on", "utc", "local"}
_OTHER_DATES = re.compile(r"update|modif|creat|load|insert|ingest|birth|dob|expir|clos|due|\b(end|prev|next\b)")
_INDEX_WORDS = {"id", "ids", "idx", "index", "key", "uid", "uuid", "no", "nr", "number", "len", "length"}
_INDEXES = re.compile(r"#|row|rownames|seq|sequence|record|level \d+|dim process|(event|user|row|case|seq|obj)id")
_COUNT_WORDS = {"count", "counts", "cases", "deaths", "events", "incidents", "incidence", "frequency", "freq"}
_NODES = {"node", "nodes", "type", "label", "category", "kind", "class", "side", "neuron", "channel", "dimension"}
_NODES |= {"dim", "event type", "type event", "node id", "neuron id", "unit id", "district", "ward"}
_SEQUENCES = {"sequence", "sequence id", "seq", "seq id", "seq idx", "cascade", "cascade id", "trial", "realization"}


def column_key(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def words(name: str) -> list[str]:
    """The name in lower case, cut at punctuation and between the words of camelCase."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


@functools.lru_cache(maxsize=1 << 16)
def _phrase(name: str) -> str:
    return " ".join(words(name))


def is_time(name: str) -> bool:
    return column_key(name) in _TIMES


def may_be_time(name: str) -> bool:
    """A less usual name for a time, which counts only where no column has a usual one."""
    return bool(_OTHER_TIMES.fullmatch(_phrase(name)))


def speaks_of_time(name: str) -> bool:
    return bool(re.search("time|date|stamp|when", name.casefold()))


def is_date_part(name: str) -> bool:
    return _phrase(name) in _OTHER_PARTS or any(_phrase(name) in each for each in _PART_SPELLINGS.values())


def is_year(name: str) -> bool:
    return bool(re.fullmatch(f"{_CALENDAR}({_YEAR})", _phrase(name).replace(" ", "")))


def is_period(name: str) -> bool:
    """Whether the name is that of a week, a month or a quarter, such as `epi_week`, and says nothing else."""
    return bool(_PERIOD_NAME.fullmatch(_phrase(name).replace(" ", "")))


def period_within(name: str) -> str | None:
    """The weeks, months or quarters that a time column's name speaks of."""
    phrase = _phrase(name)
    if phrase in _PART_SPELLINGS["month"]:
        return "months"
    units = (unit for unit, pattern in _PERIODS.items() if re.search(pattern, phrase))
    return None if is_day(name) else next(units, None)


def is_day(name: str) -> bool:
    return _phrase(name) in _PART_SPELLINGS["day"] | {"weekday", "day of week", "day of year", "doy"}


def date_parts(columns: Mapping[int, str]) -> list[int]:
    """The columns of the year, the month and so on, up to the first part that is missing."""
    left = {index: _phrase(name) for index, name in columns.items()}
    phrases = set(left.values())
    letters = {"minute": "m", "second": "s"} if {"h", "m", "s"} <= phrases else {}  # alone, M is a magnitude
    found = []
    for part, spellings in _PART_SPELLINGS.items():
        own = [index for index, name in left.items() if name in spellings or name == letters.get(part)]
        if not own:
            break
        spelled_out = [index for index in own if left[index] == part]
        found.append((spelled_out or own)[0])
        del left[found[-1]]
    return found


def is_finer_than_a_day(name: str) -> bool:
    finer = {"time", "hour", "hr", "hh", "minute", "second", "millisecond", "msec"}
    return bool(finer & set(words(name)))


def is_time_of_day(name: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(_phrase(name)))


def is_date_of_the_event(name: str) -> bool:
    """Whether the name, such as `event_date`, says that and nothing else, as `first_occurrence` does."""
    own = [word for word in words(name) if word not in _WORDS_OF_A_DATE]
    return bool(re.fullmatch(r"(event|occ|occur[a-z]*|incident|onset|happened)(date|time)?", " ".join(own)))


def is_bookkeeping(name: str) -> bool:
    """Whether a date of this name says when a row was handled, or is some other date than its event's."""
    return bool(_OTHER_DATES.search(_phrase(name)))


def is_index(name: str) -> bool:
    """Whether the name is that of a row number, an id or a length."""
    own = words(name)
    return bool(_INDEXES.fullmatch(_phrase(name) or name)) or (bool(own) and bool({own[0], own[-1]} & _INDEX_WORDS))


def is_unnamed(name: str) -> bool:
    return not name.strip() or name.startswith("Unnamed: ")


def is_count(name: str) -> bool:
    return _phrase(name) in ("n", "total") or bool(_COUNT_WORDS & set(words(name)))


def is_node(name: str) -> bool:
    return _phrase(name) in _NODES


def is_sequence(name: str) -> bool:
    return _phrase(name) in _SEQUENCES
