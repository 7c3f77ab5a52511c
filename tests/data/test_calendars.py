"""Tables of counts by week, by month, or by a report whose hour moves."""

import matplotlib.dates
import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, quiet_fit

import hawkestorch as ht
from hawkestorch.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MONDAYS = pd.date_range("2019-11-04", periods=70, freq="7D")  # 2019 has 52 weeks, and 2020 has 53
MONTHS = pd.date_range("2019-11-01", periods=27, freq="MS")


@pytest.fixture
def read(read):
    return lambda content, reader=ht.read_counts, **options: read(content, reader, **options)


def table(header, *times):
    """The counts are 1, 2 and so on."""
    return f"{header}\n" + "".join(f"{time},{count}\n" for count, time in enumerate(times, 1))


def series(counts):
    return counts.counts.ravel().tolist()


def test_iso_weeks():
    counts = ht.read_counts(FAULTS / "iso_weeks.csv", node="region")
    assert counts.counts.T.tolist() == [[15, 6, 17, 9, 2], [29, 16, 2, 16, 9]]
    assert (counts.origin, counts.bin_width, counts.unit) == (pd.Timestamp("2020-12-14"), 7, "days")
    part = ht.read_counts(FAULTS / "iso_weeks.csv", node="region", start="2020-W52", end="2021-W01")
    assert part.counts[:, 0].tolist() == counts.window("2020-W52", "2021-W02").counts[:, 0].tolist() == [6, 17, 9]


def test_a_year_and_a_week_in_one_number():
    assert series(ht.read_counts(FAULTS / "year_week_numbers.csv", time="week")) == [5, 6, 7, 8, 9, 10]
    assert series(ht.read_counts(FAULTS / "year_week_numbers.csv", start=202053, end=202101)) == [8, 9]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        *(("when", form) for form in ("%G-W%V", "%GW%V", "%G-%V", "%V/%G", "Week %V %G", "KW%V/%G", "%G w%V")),
        *(("YearWeek", form) for form in ("%G%V", "%G%V.0", "%G.%V", "%g%V", "%G_%V")),
        *(("time", form) for form in ("%G%V", "%G.%V")),
        *(("ISO year,epi_week", form) for form in ("%G,%V", "%G.0,%V.0", "%G,W%V")),
        ("Meldewoche,Meldejahr", "%V,%G"),
    ],
)
def test_weeks_however_they_are_written(read, header, form):
    counts = read(table(f"{header},cases", *MONDAYS.strftime(form)))
    assert series(counts) == list(range(1, 71)) and counts.to_frame()["time"].tolist() == list(MONDAYS)


@pytest.mark.parametrize("mark", [" ", "\u00a0", ".", ","])
def test_weeks_with_a_thousands_mark(read, mark):
    assert series(read(f"week;cases\n202{mark}053;1\n202{mark}101;2\n")) == [1, 2]
    assert series(read(f"year;week;cases\n2{mark}020;53;1\n2{mark}021;1;2\n")) == [1, 2]


def test_weeks_whose_last_zero_a_spreadsheet_dropped():
    frame = pd.DataFrame({"week": MONDAYS.strftime("%G.%V").astype(float), "cases": range(70)})
    assert series(ht.read_counts(frame)) == list(range(70))


@pytest.mark.parametrize(
    ("form", "first"), [("%G-W%V", "2019-11-04"), ("%Y-%W", "2019-11-04"), ("%Y %U", "2019-11-03")]
)
def test_a_format_for_weeks_needs_no_day(read, form, first):
    counts = read(table("when,cases", *MONDAYS.strftime(form)), time="when", time_format=form)
    assert series(counts) == list(range(1, 71)) and counts.origin == pd.Timestamp(first)


@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "%B %Y", "%b-%y", "%m/%Y", "%m.%Y", "%YM%m", "%Y%m", "%Y-%m-15"])
@pytest.mark.parametrize("header", ["month", "Date"])
def test_months_however_they_are_written(read, header, form):
    counts = read(table(f"{header},cases", *MONTHS.strftime(form)))
    assert series(counts) == list(range(1, 28)) and counts.to_frame()["time"].tolist() == list(MONTHS)
    assert (counts.unit, counts.bin_width) == ("months", 1)


@pytest.mark.parametrize("form", ["%Y,%m", "%Y,%b", "%Y,%B"])
def test_a_year_and_a_month(read, form):
    counts = read(table("year,month,cases", *MONTHS.strftime(form)), start="2019-12", end="Feb 2020")
    assert series(counts) == [2, 3, 4] and counts.origin == pd.Timestamp("2019-12-01")


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("step", ["MS", "ME", "BME", "BMS", "WOM-1MON"])
def test_dates_a_month_apart(read, step, zone):
    dated = pd.Series(range(1, 28), pd.date_range("2019-11-01", periods=27, freq=step, tz=zone))
    for counts in ht.read_counts(dated), read(dated.to_csv()):
        assert series(counts) == list(range(1, 28))
        assert counts.to_frame()["time"].dt.tz_localize(None).tolist() == list(MONTHS)


@pytest.mark.parametrize("step", ["W", "M", "Q", "D"])
def test_a_series_of_periods(read, tmp_path, step):
    periods = pd.period_range("2020-11-02", periods=12, freq=step)
    dated = pd.Series(range(1, 13), periods, name="cases")
    dated.to_frame().to_parquet(tmp_path / "periods")
    for counts in ht.read_counts(dated), read(dated.to_csv()), ht.read_counts(tmp_path / "periods"):
        assert series(counts) == list(range(1, 13)) and counts.labels == ["cases"]
        assert counts.to_frame()["time"].tolist() == list(periods.start_time)


def test_a_series_by_date_and_node():
    index = pd.MultiIndex.from_product([pd.date_range("2024-01-01", periods=2), ["a", "b"]], names=["day", "ward"])
    assert ht.read_counts(pd.Series([1, 2, 3, 4], index), node="ward").counts.tolist() == [[1, 2], [3, 4]]


def test_quarters_that_are_dated_by_their_ends(read):
    counts = read(table("date,cases", "2020-03-31", "2020-06-30", "2020-09-30"), start="2020-06-30")
    assert (series(counts), counts.bin_width, counts.origin) == ([2, 3], 3, pd.Timestamp("2020-04-01"))


@pytest.mark.parametrize("names", ["2020-W53,2021-W01", "202053,202101", "Dec 2020,Jan 2021", "2020-12,2021-01"])
def test_a_column_for_each_period(read, names):
    counts = read(f"region,{names}\nN,1,2\nS,3,4\n")
    assert (counts.labels, counts.counts.tolist()) == (["N", "S"], [[1, 3], [2, 4]])


def test_numbered_nodes_beside_months(read):
    assert read("month,001,014\n2020-01,1,2\n2020-02,3,4\n").labels == ["001", "014"]


def test_a_period_with_no_row_is_one_empty_bin(read):
    assert series(read(table("month,n", "2020-01", "2020-02", "2020-05"), count="n")) == [1, 2, 0, 0, 3]
    assert series(read(table("week,n", "2021-W52", "2022-W02"), count="n")) == [1, 0, 2]


def test_wider_bins_of_whole_periods(read):
    days = pd.Series(1, pd.date_range("2020-01-20", "2020-03-31"))
    assert series(ht.read_counts(days, bin_width="1 month")) == [12, 29, 31]
    months = table("month,n", *MONTHS.strftime("%Y-%m"))
    assert series(read(months, bin_width="1 year", start="2020-01")) == [102, 246, 27]
    assert series(read(months, bin_width=3))[:2] == [6, 15]
    assert series(read(table("week,n", *MONDAYS[:4].strftime("%G-W%V")), bin_width="2 weeks")) == [3, 7]


def test_epidemiological_weeks(read):
    text = table("year,week,cases", "2014,52", "2014,53", "2015,1")
    with pytest.warns(UserWarning, match="read as MMWR weeks"):
        guessed = read(text)
    for counts in guessed, read(text, weeks="mmwr"), read(text.replace("year,week", "MMWR Year,MMWR Week")):
        assert series(counts) == [1, 2, 3] and counts.origin == pd.Timestamp("2014-12-21")


def test_a_year_that_lacks_its_week_53(read):
    text = table("year,week,cases", "2015,51", "2015,52", "2016,1")
    with pytest.warns(UserWarning, match="no row for week 53 of 2015.*'mmwr'.*'52'"):
        read(text)
    assert series(read(text, weeks="iso")) == [1, 2, 0, 3]
    assert series(read(text, weeks="mmwr")) == series(read(text, weeks=52)) == [1, 2, 3]


def test_a_series_of_52_weeks_a_year(read):
    weeks = [f"{year},{week}" for year in range(2001, 2011) for week in range(1, 53)]
    assert series(read(table("year,week,cases", *weeks), weeks="52")) == list(range(1, 521))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("year,week,n", "2020,52", "2020,53", "2021,1"), {"time": "week"}, r"time=\['year', 'week'\]"),
        (table("year,week,n", "2020,1", "2020,2", "2021,1"), {"time": "week", "count": "n"}, r"\['year', 'week'\]"),
        (table("Yr,Month,n", "2020,12", "2021,1"), {"time": "month"}, r"\['Yr', 'Month'\]"),
        (table("year,month,n", "2020,Dec", "2021,Jan"), {"time": "month"}, r"\['year', 'month'\]"),
        (
            table("season,week,n", *["2019/20,1", "2019/20,2", "2020/21,1", "2020/21,2"]),
            {"time": "week"},
            "each 'season'",
        ),
        (table("year,month,day,n", "2020,1,31", "2020,2,1"), {"time": "day"}, r"\['year', 'month', 'day'\]"),
        (table("week,day,n", "1,1", "1,2"), {"count": "n"}, "it could be 'week', 'day'"),
        (table("month,week,n", "2020-01,1", "2020-01,2"), {"count": "n"}, "it could be 'month', 'week'"),
        (table("year,month,week,n", "2020,1,4", "2020,2,1"), {}, "weeks of each month"),
        (table("year,month,week,n", "2020,1,4", "2020,2,5"), {"time": ["year", "month", "week"]}, "year alone"),
        (table("week,n", "2021-W52", "2021-W53"), {}, "line 3.*run from 1 to 52.*weeks="),
        (table("week,n", 202052, 202053, 202099, 202101), {}, "line 4.*'202099' is not a week"),
        (table("week,n", "Dec-20", "2020-13"), {}, "line 3.*is not a month"),
        (table("time,n", "Jan-20", "Jan-21", "Jan-22"), {}, "could be days.*time_format"),
        (table("time,n", "2019-20", "2020-21"), {}, "could be seasons"),
        (table("year,period,n", "2020,25", "2020,26", "2021,1"), {"time": ["year", "period"]}, "run to 26"),
        ("year,Jan,Feb\n2020,1,2\n2021,3,4\n", {"time": "year"}, "one series"),
        ("week,2019,2020\n1,1,2\n2,3,4\n", {"time": "week"}, "one series"),
        (table("week,n", "2021-W01", "2021-W02"), {"bin_width": 10}, "whole weeks"),
        (table("month,n", "2021-01", "2021-02"), {"unit": "days"}, "leave out unit="),
        (table("month,n", "2021-01", "2021-02"), {"bin_width": "1.5 months"}, "whole number of months"),
        (table("date,n", "2021-01-01", "2021-01-08"), {"weeks": "iso"}, "weeks= is for"),
        (table("week,n", "2021-W01", "2021-W02"), {"weeks": "lunar"}, "weeks must be"),
    ],
)
def test_calendars_that_are_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("week,n", 51, 52, 1, 2), {"time": "week"}, "line 4 goes back to the first week"),
        (table("month,n", 11, 12, 1, 2), {"time": "month"}, "line 4 goes back to the first month"),
        (table("year,week,n", "2019,51", "2019,52", "2019,1", "2020,2"), {}, "line 4 goes back"),
        (table("month,n", "2020-01", "2020-04", "2020-07"), {}, "bin_width='3 months'"),
        (table("date,n", *MONTHS.date), {"bin_width": "30 days"}, "whole months apart"),
        ("date,year,week,n\n2024-01-01,2024,1,5\n2024-01-08,2024,2,6\n", {}, "'year', 'week' .* were left out"),
        ("region,2020-01,2020-02\nN,1,2\nS,3,4\nTotal,4,6\n", {}, "'Total' is the sum of the other nodes"),
    ],
)
def test_calendars_that_are_doubted(read, text, options, message):
    with pytest.warns(UserWarning, match=message):
        read(text, **options)


def test_numbers_that_only_resemble_a_calendar_stay_numbers(read):
    running = read(table("year,week,n", "2020,52", "2020,53", "2021,54"), time="week", count="n")
    seasons = read(table("year,week,n", "2020,1", "2020,2", "2021,1", "2021,2"), time="week", node="year")
    assert series(running) == [1, 2, 3] and seasons.counts.tolist() == [[1, 3], [2, 4]]
    assert read(table("quarter,n", 2020.25, 2020.5, 2020.75, 2021, 2021.25)).bin_width == 0.25
    for times in (202001, 202002, 202003), (2020.5, 2021.5, 2022.5), (2020.5, 2020.75, 2021), (20008, 20015, 20022):
        counts = read(table("time,n", *times), unit="seconds")
        assert series(counts) == [1, 2, 3] and counts.origin is None


@pytest.mark.parametrize("options", [{"bin_width": "1 day"}, {}, {"end": "2023-05-06T17:00"}, {"start": "2023-05-01"}])
def test_a_report_whose_hour_moves(options):
    counts = ht.read_counts(FAULTS / "report_hour_moves.csv", **options)
    assert series(counts) == [10, 20, 30, 40, 50, 60] and counts.origin.date().isoformat() == "2023-05-01"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("width", "hour", "hours"), [("1D", 15, 7), ("1D", 0, 1), ("7D", 12, 36)])
def test_reports_at_any_hour_each_get_their_bin(seed, width, hour, hours):
    random = np.random.default_rng(seed)
    due = pd.date_range(f"2023-05-01 {hour}:00", periods=30, freq=width).repeat(2)
    times = (due + pd.to_timedelta(random.uniform(-hours, hours, 60), "h")).round("min")
    frame = pd.DataFrame({"time": times, "ward": ["a", "b"] * 30, "n": range(60)})
    for bin_width in None, width:
        assert series(ht.read_counts(frame, node="ward", bin_width=bin_width)) == list(range(60))


def january(*times):
    return table("date,cases", *(f"2021-01-{time}" for time in times))


@pytest.mark.parametrize("options", [{}, {"start": "2021-01-04"}, {"start": "2021-01-04", "end": "2021-01-18"}])
def test_a_node_that_reports_late_in_the_week(options):
    dates = [f"2021-01-{day:02}" for day in (4, 8, 11, 15, 18, 22)]
    frame = pd.DataFrame({"date": dates, "ward": list("ababab"), "cases": [1, 1, 2, 2, 3, 3]})
    assert ht.read_counts(frame, node="ward", bin_width="1 week", **options).counts.T.tolist() == [[1, 2, 3]] * 2


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin"])
@pytest.mark.parametrize("start", [None, "2021-03-27"])
@pytest.mark.parametrize("hours", [("08:00", "23:00"), ("00:30", "23:59:59")])
def test_a_node_that_reports_late_in_the_day(hours, start, zone):
    dates = [f"2021-03-{day} {hour}" for day in (27, 28, 29) for hour in hours]  # Berlin's clocks change on the 28th
    frame = pd.DataFrame({"date": dates, "ward": list("ababab"), "cases": [1, 1, 2, 2, 3, 3]})
    counts = ht.read_counts(frame, node="ward", bin_width="1 day", start=start, timezone=zone)
    assert counts.counts.T.tolist() == [[1, 2, 3]] * 2


@pytest.mark.parametrize("start", [None, "2021-01-04"])
def test_sparse_rows_keep_their_bins(read, start):
    weeks = table("date,cases", "2021-01-04", "2021-01-17", "2021-01-31", "2021-02-08")
    assert series(read(weeks, bin_width="1 week", start=start)) == [1, 2, 0, 3, 0, 4]
    hours = january("04 00:00", "04 02:55", "04 05:05")
    assert series(read(hours, bin_width="1 hour", start=start)) == [1, 0, 2, 0, 0, 3]


def test_reports_on_some_days_are_binned_by_date(read):
    text = january("04 17:00", "06 09:00", "08 12:00", "11 08:00", "13 16:00")
    assert series(read(text, bin_width="1 day")) == [1, 0, 2, 0, 3, 0, 0, 4, 0, 5]
    assert series(read(text, bin_width="1 day", end="2021-01-12")) == [1, 0, 2, 0, 3, 0, 0, 4, 0]


@pytest.mark.parametrize("bin_width", [None, "1 day"])
@pytest.mark.parametrize("first", ["2021-03-20", "2021-10-20"])
def test_local_midnights_that_were_saved_in_utc(first, bin_width):
    days = pd.date_range(first, periods=20, tz="Europe/London").tz_convert("UTC")
    assert series(ht.read_counts(pd.Series(range(20), days), bin_width=bin_width)) == list(range(20))


def test_zoned_reports_within_an_hour_of_their_step(read):
    text = january("04 09:00Z", "18 08:50Z", "25 08:55Z")
    assert series(read(text, bin_width="1 week")) == [1, 0, 2, 3]


def test_an_early_report_moves_only_edges_that_are_free(read):
    text = january("04", "11", "17", "25")
    assert series(read(text, bin_width="1 week")) == [1, 2, 3, 4]
    with pytest.warns(UserWarning, match="two rows of one node were added.*start="):
        assert series(read(text, bin_width="1 week", start="2021-01-04")) == [1, 5, 0, 4]
    assert series(read(text, bin_width="1 week", start="2021-01-01")) == [1, 2, 3, 4]


def test_reports_that_no_edges_keep_apart(read):
    with pytest.warns(UserWarning, match="two rows of one node were added"):
        counts = read(january("04 09:00", "05 10:00", "05 16:00", "07 11:00", "08 12:00"), bin_width="1 day")
    assert series(counts) == [1, 5, 0, 4, 5]


@pytest.mark.parametrize(
    "days", ["01-31 02-28 04-01 04-30 05-31 06-30", "01-01 02-01 02-28 04-01 05-01 06-01"], ids=["late", "early"]
)
def test_a_report_that_slips_into_another_month(read, days):
    text = table("date,cases", *(f"2021-{day}" for day in days.split()))
    counts = read(text, bin_width="1 month")
    assert series(counts) == [1, 2, 3, 4, 5, 6] and counts.origin == pd.Timestamp("2021-01-01")
    with pytest.warns(UserWarning, match="two rows of one node were added"):
        assert series(read(text, bin_width="1 month", start="2021-01-01"))[2] == 0


def test_first_days_of_months_that_were_saved_in_utc(read):
    text = table("date,cases", *MONTHS.tz_localize("Europe/Berlin").tz_convert("UTC"))
    with pytest.warns(UserWarning, match="counted in October.*timezone="):
        read(text)
    counts = read(text, timezone="Europe/Berlin")
    assert series(counts) == list(range(1, 28)) and counts.origin == pd.Timestamp("2019-11-01", tz="Europe/Berlin")


def two_years(header, years=(2018, 2019)):
    return table(f"{header},cases", *(f"{year},{number}" for year in years for number in range(1, 13)))


@pytest.mark.parametrize(
    ("header", "years"),
    [
        *((f"year,{name}", (2018, 2019)) for name in ("Current MMWR Week", "Week of Report", "sale_month")),
        ("season,week", ("18/19", "19/20")),
        ("FY,month", ("FY19", "FY20")),
    ],
)
def test_a_named_period_without_its_year(read, header, years):
    with pytest.raises(ValueError, match="starts again with each.*time="):
        read(two_years(header, years), time=header.split(",")[1], count="cases")


@pytest.mark.parametrize("reader", [ht.read_counts, ht.read_coarse])
@pytest.mark.parametrize("years", [(2018, 2019), (19, 20), ("first", "second")])
@pytest.mark.parametrize("header", ["FY,period", "år,vecka", "y,w"])
def test_any_small_time_that_starts_again(read, header, years, reader):
    year, time = header.split(",")
    with pytest.warns(UserWarning, match=f"'{time}' starts again as '{year}' changes.*time="):
        read(two_years(header, years), reader, time=time, count="cases")


@pytest.mark.parametrize(
    "rows", [["19,51", "19,52", "20,1", "20,2"], ["20,2", "20,1", "19,2", "19,1"], ["2019,1", "2020,1"] * 2]
)
def test_years_in_any_order_of_the_rows(read, rows):
    with pytest.warns(UserWarning, match="'w' starts again as 'y' changes"):
        read(table("y,w,cases", *rows), time="w", count="cases", bin_width=1)


def test_unused_columns_that_are_no_years(read):
    assert series(read(table("age,t,n", "young,1", "old,1", "young,2", "old,2"), time="t", count="n")) == [3, 7]
    assert series(read(table("phase,t,n", "a,1", "a,2", "b,3", "b,4"), time="t", count="n")) == [1, 2, 3, 4]
    assert series(read(two_years("year,period"), time=["year", "period"])) == list(range(1, 25))


@pytest.mark.parametrize(
    ("name", "dates", "form"),
    [
        ("month", MONTHS[:4], "%m%Y"),
        ("period", MONTHS[:4], "%m%Y"),
        ("period", MONTHS[:4], "%y%m"),
        ("period", MONTHS, "%y%m"),
        ("week", MONDAYS[56:62], "%V%G"),
        ("time", MONDAYS[56:62], "%V%G"),
    ],
)
def test_packed_periods_need_their_format(read, name, dates, form):
    text = table(f"{name},cases", *dates.strftime(form))
    with pytest.warns(UserWarning, match=f"read as plain numbers.*time_format=.*{form}"):
        read(text, time=name)
    counts = read(text, time=name, time_format=form)
    assert series(counts) == list(range(1, len(dates) + 1)) and counts.origin == dates[0]


@pytest.mark.parametrize("name", ["week", "time"])
def test_weeks_after_a_short_year_and_a_point(read, name):
    with pytest.warns(UserWarning, match="read as plain numbers.*time_format="):
        read(table(f"{name},cases", *MONDAYS[56:62].strftime("%g.%V")))


def test_plain_numbers_that_pass_a_round_one(read):
    tenths = read(table("time,cases", 2000.1, 2000.3, 2000.5, 2000.7, 2000.9, 2001.1, 2001.3))
    assert series(tenths) == list(range(1, 8)) and tenths.bin_width == pytest.approx(0.2)
    assert np.flatnonzero(series(read(table("time,n", 1, 2, 4, 104), count="n"))).tolist() == [0, 1, 3, 103]


def test_finer_counts_are_still_binned_from_the_start():
    hourly = pd.Series(1, pd.date_range("2023-05-01 18:00", periods=30, freq="h"))
    assert series(ht.read_counts(hourly, bin_width="1 day")) == [24, 6]
    every_eighth = pd.Series(1, pd.Timestamp("2023-01-01") + pd.to_timedelta([0, 8, 16, 24, 32, 48], "D"))
    assert ht.read_counts(every_eighth).bin_width == 8


def test_coarse_events_by_month(read):
    coarse = read(table("month,n", "2020-12", "2021-02"), ht.read_coarse, count="n")
    assert (coarse.intervals.tolist(), coarse.end, coarse.unit) == ([[0, 1], [2, 3], [2, 3]], 3, "months")


@pytest.mark.parametrize("zone", [None, "America/Chicago"])
def test_times_in_months_follow_the_calendar(zone):
    dates = pd.DatetimeIndex(["2024-01-01", "2024-02-15 12:00", "2024-04-01"], tz=zone)
    events = ht.read_events(dates, unit="months")
    assert events.times.tolist() == [0, 1.5, 3] and events.to_frame()["time"].tolist() == list(dates)
    with pytest.raises(ValueError, match="months, which differ in length"):
        ht.read_events(dates).bin("1 month")
    with pytest.raises(ValueError, match="counted in days to months"):
        ht.Events.stack([events, ht.read_events(dates)])


def test_months_through_a_fit_a_file_a_forecast_and_a_plot(tmp_path):
    dated = pd.Series(np.random.default_rng(0).poisson(20, 27), MONTHS.strftime("%b %Y"))
    counts = ht.read_counts(dated)
    model = ht.DiscreteHawkes(1, decay=0.5, fixed=["decay"])
    quiet_fit(model, counts)
    ht.save(model, tmp_path / "model")
    model = ht.load(tmp_path / "model")
    for history in counts, ht.read_counts(dated[13:]):
        ahead = ht.forecast(model, history, "2 months", paths=10, seed=0)
        assert ahead.to_frame().loc[0, ["start", "end"]].tolist() == list(pd.to_datetime(["2022-02-01", "2022-04-01"]))
        assert ahead.path(0).to_frame()["time"].tolist() == list(pd.to_datetime(["2022-02-01", "2022-03-01"]))
    assert series(ht.read_counts(counts.to_frame(), node="node")) == dated.tolist()
    drawn = matplotlib.dates.num2date(ht.plots.events(counts).lines[0].get_xdata())
    assert [f"{date:%b %Y}" for date in drawn] == list(dated.index)


def test_weeks_from_the_command_line(tmp_path, capsys):
    weeks = [f"{year},{week}" for year in (2015, 2016) for week in range(1, 53)]
    frame = pd.Series(np.random.default_rng(0).poisson(9, 104), weeks)
    (tmp_path / "weeks.csv").write_text("year,week,cases\n" + "".join(f"{key},{n}\n" for key, n in frame.items()))
    reading = ["--time", "year", "--time", "week", "--weeks", "mmwr"]
    main(["fit", str(tmp_path / "weeks.csv"), *reading, "--out", str(tmp_path / "run")])
    main(["forecast", str(tmp_path / "run"), "--horizon", "2weeks"])
    printed = capsys.readouterr().out
    assert "104 bins of 7 days" in printed and "Events from 2017-01-01 00:00:00 to 2017-01-15 00:00:00" in printed
