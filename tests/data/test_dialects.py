"""One rule for guessing: however pandas or the csv module writes a table, it gives its events or is refused."""

import csv
import io
import warnings

import numpy as np
import pandas as pd

import hawkestorch as ht

DATES = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y/%m/%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%Y %H:%M:%S"),
    *("%d.%m.%y %H:%M:%S", "%y/%m/%d %H:%M:%S", "%b %d, %Y %H:%M:%S", "%a %b %d %H:%M:%S %Y", "%Y%m%dT%H%M%S"),
]
LABELS = [[1, 2, 22], [-1, 1], [101, 205], ["a", "b"], ["East Side", "x, y"], ["#tag", "b;c"], ["Ward 5", "007"]]
EXTRAS = {
    "id": lambda size: np.arange(size),
    "mag": lambda size: np.arange(size) / 8 + 1,
    "note": lambda size: "so, so",
}


class Case:
    """A random table, a random way to save it, and a random share of what the user says about it."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        size = self.any_of(3, 8, 40)
        seconds = self.random.choice(self.any_of(5, 400) * 86400, size, replace=False)
        self.seconds = np.sort(seconds) if self.any_of(True, True, False) else seconds
        self.labels = np.resize(self.any_of(*LABELS), size)
        self.options = {}
        times = self.time_columns()
        columns = {**times, "who": self.labels}
        columns |= {name: make(size) for name, make in EXTRAS.items() if self.random.random() < 0.25}
        self.frame = pd.DataFrame(columns)[self.random.permutation(list(columns))]
        self.has_header = self.random.random() < 0.8
        self.has_index = self.random.random() < 0.2
        if self.any_of(True, False) or (not self.has_header and (len(times) > 1 or not self.dated)):
            self.options["time"] = list(map(self.name_of, times))
        if self.any_of(True, False):
            self.options["node"] = self.name_of("who")

    def any_of(self, *choices):
        return choices[self.random.integers(len(choices))]

    def name_of(self, column):
        return column if self.has_header else str(1 + self.has_index + list(self.frame).index(column))

    def time_columns(self):
        self.dates = pd.Timestamp("2023-11-05") + pd.to_timedelta(self.seconds, "s")
        style, name = self.any_of("number", "date", "date", "two", "parts"), self.any_of("time", "Date", "arrived")
        self.dated = style != "number"
        if style == "number":
            return {name: self.seconds / 4096}
        if style == "two":
            return {"Date": self.dates.strftime("%Y-%m-%d"), "Time": self.dates.strftime("%H:%M:%S")}
        if style == "parts":
            return {part: getattr(self.dates, part) for part in ("year", "month", "day", "hour", "minute", "second")}
        return {name: self.dates.strftime(self.any_of(*DATES))}

    def content(self):
        delimiter = self.any_of(",", ",", ";", "\t", "|", " ")
        style = {"quoting": self.any_of(csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC)}
        if self.has_index or self.any_of(True, False):
            style |= {"header": self.has_header, "index": self.has_index, "decimal": self.any_of(".", ".", ",")}
            text = self.frame.to_csv(sep=delimiter, **style)
        else:
            writer = csv.writer(out := io.StringIO(), delimiter=delimiter, **style)
            writer.writerows([*[list(self.frame)] * self.has_header, *self.frame.itertuples(index=False)])
            text = out.getvalue()
        lines = text.splitlines()
        lines[:0] = self.any_of([], [], ["Incidents"], ["Incidents in 2024", ""], ["# exported, by hand"])
        lines += self.any_of([], [], ["", f"# rows found: {len(self.frame)}"])
        return self.any_of("\n", "\r\n").join(lines).encode(self.any_of("utf-8", "utf-8-sig", "utf-16"))

    def is_read_as(self, events):
        order = np.argsort(self.seconds)
        expected = (self.seconds[order] - self.seconds.min()) / 86400 if self.dated else self.seconds[order] / 4096
        same = len(events) == len(order) and np.allclose(events.times, expected, rtol=0, atol=1e-9)
        same = same and (not self.dated or events.origin == self.dates.min())
        labels = [events.labels[node] for node in events.nodes]
        return same and ("node" not in self.options or labels == list(map(str, self.labels[order])))


def outcome(seed, path):
    case = Case(seed)
    path.write_bytes(case.content())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a warning does not excuse wrong events
            return "right" if case.is_read_as(ht.read_events(path, **case.options)) else "wrong"
    except ValueError:
        return "refused"


def test_any_dialect_gives_the_same_events_or_a_refusal(tmp_path):
    outcomes = pd.Series([outcome(seed, tmp_path / "table") for seed in range(600)])
    assert outcomes.index[outcomes == "wrong"].tolist() == []
    assert (outcomes == "right").mean() > 0.8  # or refusing everything would pass
