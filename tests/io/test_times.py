import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

STAMPS = pd.DatetimeIndex(["2024-01-05 00:30", "2024-02-01 12:00", "2024-02-29 18:15"])


def table(*times):
    return "date;y\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    "day",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"),
        *("%d-%b-%y", "%d%b%Y", "%d %B %Y", "%b %d, %Y", "%a, %d %b %Y"),
    ],
)
@pytest.mark.parametrize("clock", ["", " %H:%M", "T%H:%M:%S.%f", " %I:%M:%S %p"])
def test_spellings_of_dates(read, day, clock):
    data = read(table(*STAMPS.strftime(day + clock)), 1, time_unit="h")
    assert_array_equal(data.t, [0, 659.5, 1337.75] if clock else [0, 648, 1320])
    assert list(data.index) == list(STAMPS if clock else STAMPS.normalize())


def test_day_or_month_first(read):
    text = table("01/02/2024", "01/03/2024")
    with pytest.raises(ValueError, match=r"row 2, column 'date': '01/02/2024'.*day_first="):
        read(text, 1, time_unit="day")
    assert_array_equal(read(text, 1, time_unit="day", day_first=True).t, [0, 29])
    assert_array_equal(read(text, 1, time_unit="day", day_first=False).t, [0, 1])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["13/01/2024", "01/14/2024"], "day first.*month first"),
        (["24/01/05", "24/01/06"], "ambiguous"),
        (["1-Jan-68", "1-Jan-69"], "century"),
        (["2023-02-28", "2023-02-29"], "row 3.*calendar"),
        (["2024-01-01", "today"], "row 3.*date_format="),
        (["2024-01-01", "45293"], "row 3"),
        (["45292", "45293"], "plain number"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "row 3.*no time zone"),
        (["12:30", "12:45"], "'%H:%M' or '%M:%S'"),
        (["23:59:00", "00:01:00"], "next day"),
    ],
)
def test_doubtful_times_are_refused(read, times, message):
    with pytest.raises(ValueError, match=message):
        read(table(*times), 1, time_unit="day")


@pytest.mark.parametrize(
    "times", [["2024-01-31"], ["20240131"], ["202412", "202501"], ["00:00:05"]]
)
def test_dates_need_a_unit(read, times):
    with pytest.raises(ValueError, match="time_unit="):
        read(table(*times), 1)
    with pytest.raises(ValueError, match="time_unit must be"):
        read(table(*times), 1, time_unit="m")


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (["2024-01", "2024-02", "2025-03"], {"time_unit": "month"}, [0, 1, 14]),
        (["2024-01-31", "2024-02-29", "2024-04-30"], {"time_unit": "months"}, [0, 1, 3]),
        (["Jan 2023", "15 Feb 2023"], {"time_unit": "month"}, [0, 1.5]),
        (["202412", "202501"], {"time_unit": "month"}, [0, 1]),
        (["1900", "1901"], {"time_unit": "year"}, [1900, 1901]),
        (["1959Q4", "Q2 1960"], {"time_unit": "year"}, [0, 0.5]),
        pytest.param(
            ["1500-01-01", "2500-01-01"],
            {"time_unit": "year"},
            [0, 1000],
            marks=pytest.mark.skipif(
                pd.__version__.startswith("2."), reason="pandas 2 counts nanoseconds"
            ),
        ),
        (["00:00:30", "25:00:00"], {"time_unit": "min"}, [0.5, 1500]),
        (["12:30", "12:45"], {"time_unit": "s", "date_format": "%M:%S"}, [750, 765]),
        (["2024-01-08"], {"time_unit": "week", "time_origin": "2024-01-01"}, [1]),
        (["2024-10-27T02:30+02:00", "2024-10-27T02:30+01:00"], {"time_unit": "h"}, [0, 1]),
        (["1700000000.001", "1700000000.002"], {}, [1700000000.001, 1700000000.002]),
    ],
)
def test_units_and_origins(read, times, options, expected):
    assert_array_equal(read(table(*times), 1, **options).t, expected)


@pytest.mark.parametrize("night", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("minutes", [20, 60])
def test_daylight_saving(read, night, minutes):
    true = pd.date_range(night, periods=16, freq=f"{minutes}min", tz="Europe/Paris")
    text = table(*true.tz_localize(None))
    with pytest.raises(ValueError, match=r"daylight saving.*time_zone="):
        read(text, 1, time_unit="min")
    data = read(text, 1, time_unit="min", time_zone="Europe/Paris")
    assert_array_equal(data.t, minutes * np.arange(16))
    assert_array_equal(data.y[:, 0], np.arange(16))
    assert_array_equal(read(pd.Series(1.0, true), 1, time_unit="min").t, data.t)


@pytest.mark.parametrize(
    ("time", "message"), [("2024-03-31 02:30", "does not exist"), ("2024-10-27 02:30", "twice")]
)
def test_local_times_that_are_not_one_instant(read, time, message):
    with pytest.raises(ValueError, match=f"row 2.*{message}"):
        read(table(time), 1, time_unit="h", time_zone="Europe/Paris")


def test_equal_times_keep_their_order(read):
    data = read(table(*[1, 0] * 50), 1)
    assert_array_equal(data.y[:, 0], [*range(1, 100, 2), *range(0, 100, 2)])


@pytest.mark.parametrize(
    ("index", "options", "expected"),
    [
        (pd.Index([0.5, 0.25]), {}, [0.25, 0.5]),
        (pd.Index([1901, 1900], name="year"), {}, [1900, 1901]),
        (pd.Index([1901, 1900]), {"time": "index"}, [1900, 1901]),
        (pd.to_datetime(["2024-01-03", "2024-01-01"]), {"time_unit": "day"}, [0, 2]),
        (pd.Index(["2024-01-03", "2024-01-01"]), {"time_unit": "day"}, [0, 2]),
        (pd.PeriodIndex(["2024Q3", "2024Q1"], freq="Q"), {"time_unit": "quarter"}, [0, 2]),
        (pd.to_timedelta([3, 1], unit="ns"), {"time_unit": "s"}, [1e-9, 3e-9]),
    ],
)
def test_a_frames_index_is_its_time_and_labels_the_results(read, index, options, expected):
    data = read(pd.DataFrame({"y": [2.0, 1.0]}, index), 1, **options)
    assert_allclose(data.t, expected, rtol=1e-15)
    assert_array_equal(data.y[:, 0], [1, 2])
    assert list(data.index) == list(index[::-1])


def test_rows_are_counted_only_where_that_is_safe(read):
    rising, falling = "year,y\n1900,1\n1902,2\n", "year,y\n1902,2\n1900,1\n"
    assert_array_equal(read(rising, 1).t, [0, 1])
    assert_array_equal(read("y\n1\n2\n", 1, continuous=True).t, [0, 1])
    assert_array_equal(read(falling, 1, time=False).y[:, 0], [2, 1])
    assert_array_equal(read(pd.Series([1, 2], [1900, 1902]), 1).t, [1900, 1902])
    for text, continuous in [(rising, True), (falling, False)]:
        with pytest.raises(ValueError, match="time='year'"):
            read(text, 1, continuous=continuous)
    with pytest.raises(ValueError, match="time='index'"):
        read(pd.Series([1, 2], [1902, 1900]), 1)


def test_a_temperature_is_not_taken_for_the_time(read):
    assert_array_equal(read("T,time,y\n20,5,1\n", 1).t, [5])
    assert_array_equal(read("T,t\n20,5\n", ("T",)).t, [5])
    assert_array_equal(read("T\n20\n19\n", ("T",)).t, [0, 1])
    with pytest.raises(ValueError, match="time='hour'"):
        read("T,hour,y\n20,5,1\n", 1, continuous=True)


def test_a_saved_index_without_a_name_is_the_time(read):
    assert_array_equal(read(",y\n0.5,1\n3,2\n", 1).t, [0.5, 3])
    assert_array_equal(read(",y\n2024-01-03,1\n2024-01-01,2\n", 1, time_unit="day").y, [[2], [1]])
    assert_array_equal(read(",y\na,1\nb,2\n", 1).t, [0, 1])
    assert_array_equal(read(",t,y\n1,5,1\n2,6,2\n", 1).t, [5, 6])


def test_a_unit_does_not_convert_plain_numbers(read):
    with pytest.warns(UserWarning, match="used as it is"):
        assert_array_equal(read("time,y\n60,1\n", 1, time_unit="min").t, [60])


@pytest.mark.parametrize("spelling", ["ISO8601", "mixed"])
def test_pandas_names_for_formats_count_from_the_first_date(read, spelling):
    found = read(table("2024-01-01", "2024-01-02T12:00"), 1, date_format=spelling, time_unit="day")
    assert_array_equal(found.t, [0, 1.5])
    assert found.index[0] == pd.Timestamp("2024-01-01")


def test_mixed_formats_guess_no_order_of_day_and_month(read):
    with pytest.raises(ValueError, match="day_first"):
        read(table("01/02/2024", "01/03/2024"), 1, date_format="mixed", time_unit="day")


def zoned(first, second, name="tz_cd"):
    return f"time,{name},y\n2024-11-03 01:35,{first},1\n2024-11-03 01:10,{second},2\n"


@pytest.mark.parametrize("zones", [("EDT", "EST"), ("CEST", "CET"), ("-04:00", "-05:00")])
def test_a_column_of_zones_counts_across_a_change_of_clocks(read, zones):
    found = read(zoned(*zones), ("y",), time_unit="min")
    assert_array_equal([found.t, found.y[:, 0]], [[0, 35], [1, 2]])


def test_zones_that_are_unknown_or_stay_the_same(read):
    with pytest.raises(ValueError, match=r"'tz_cd': 'IDT'.*time_zone="):
        read(zoned("IDT", "IST"), ("y",), time_unit="min")
    for text in (zoned("IST", "IST"), zoned("hall", "attic", "zone")):
        assert_array_equal(read(text, ("y",), time_unit="min").t, [0, 25])


MONTHLY = "year,month,y\n2023,11,1\n2023,12,2\n2024,2,3\n"


def test_a_year_and_a_month_are_never_taken_for_the_year_alone(read):
    advice = r"time=\['year', 'month'\] with time_unit='month'"
    with pytest.raises(ValueError, match=advice):
        read(MONTHLY, ("y",), continuous=True)
    with pytest.raises(ValueError, match=advice):
        read(MONTHLY.replace(",12,", ",10,"), ("y",))
    with pytest.warns(UserWarning, match=advice):
        read(MONTHLY, ("y",), time="year")


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        (MONTHLY, "month", [0, 1, 3]),
        ("Year,Month,y\n2023,Dec,1\n2024,March,2\n", "month", [0, 3]),
        ("day,month,year,y\n28,2,2024,1\n1,3,2024,2\n", "day", [0, 2]),
        ("year,quarter,y\n2023,4,1\n2024,2,2\n", "year", [0, 0.5]),
        ("year,week,y\n2020,52,1\n2020,53,2\n2021,1,3\n", "week", [0, 1, 2]),
    ],
)
def test_the_parts_of_a_date_are_joined(read, text, unit, expected):
    parts = text.partition(",y\n")[0].split(",")
    assert_array_equal(read(text, ("y",), time=parts, time_unit=unit).t, expected)


@pytest.mark.parametrize("row", ["year,month,y\n2023,13,1\n", "year,week,y\n2023,53,1\n"])
def test_a_part_outside_the_calendar_is_named(read, row):
    with pytest.raises(ValueError, match=r"row 2, column '(month|week)'"):
        read(row, ("y",), time=row.split(",")[:2], time_unit="day")
