import numpy as np
import pandas as pd
import pytest

from jaxcausal.tables import DataError
from tests.tables.helpers import read, series_text

DAYS = pd.date_range("2023-12-20", periods=30)
MONTHS = pd.date_range("2019-11-01", periods=30, freq="MS")


def times(cells, **options):
    return read(series_text(list(cells)), **options)


def as_frame(index, **options):
    return read(pd.DataFrame({"t": index, "y": np.arange(len(index))}), **options)


@pytest.mark.parametrize(
    ("index", "form"),
    [
        *(
            (DAYS, form)
            for form in (
                *("%Y/%m/%d", "%d/%m/%Y", "%m-%d-%Y", "%d.%m.%y", "%m/%d/%y", "%Y%m%d", "%d %B %Y", "%d%b%Y"),
                *("%A, %B %dth, %Y", "%d-%b-%y", "%Y年%m月%d日", "%m/%d/%Y 12:00:00 AM", "%Y-%m-%d 09:30"),
                *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 00:00:00 UTC", "%Y-%m-%dT00:00:00+05:30"),
            )
        ),
        *((MONTHS, form) for form in ("%Y-%m", "%m/%Y", "%m.%Y", "%b %Y", "%b-%y", "%YM%m", "%Y%m", "%Y.%m")),
        *(
            (pd.date_range("2020-10-05", periods=30, freq="7D"), form)
            for form in ("%G-W%V", "%G%V", "W%V %G")
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_spellings(index, form):
    assert list(times(index.strftime(form)).timeline.times) == list(index)


@pytest.mark.parametrize("frequency", [None, "rows"])
def test_months_that_could_pass_for_decimals_keep_their_order_in_a_frame(frequency):
    data = as_frame(pd.array(MONTHS.strftime("%m.%Y"), "string"), frequency=frequency)
    assert list(data.timeline.times) == list(MONTHS)
    np.testing.assert_array_equal(data.outcome[:, 0], np.arange(30))


def test_quarters_years_periods_and_coded_numbers():
    quarters = ["2023-10-01", "2024-01-01", "2024-04-01"]
    assert times(["2023Q4", "2024-q1", "Q2 2024"]).timeline.labels == quarters
    assert as_frame(pd.period_range("2023Q4", periods=3, freq="Q")).timeline.labels == quarters
    assert times(["1990.0", "1995", "2005"]).timeline.labels == [1990, 1995, 2000, 2005]
    assert list(times(range(45280, 45310), start="2024-01-01").timeline.times) == list(DAYS)
    assert list(times(DAYS.as_unit("s").asi8).timeline.times) == list(DAYS)
    twelfths = times(np.delete(1969 + np.arange(30) / 12, 4).round(2), start=1970.083)
    assert np.isnan(twelfths.outcome[4, 0]) and twelfths.treatment.argmax() == 13


def test_day_first_or_month_first_is_never_guessed():
    cells = MONTHS.strftime("%d/%m/%Y")
    with pytest.raises(
        DataError, match=r"line 2: '01/11/2019' could be 1 November 2019 or 11 January.*--date-order"
    ):
        times(cells)
    data = times(cells, date_order="dmy", start="01/02/2020")
    assert list(data.timeline.times) == list(MONTHS) and data.treatment.argmax() == 3
    with pytest.raises(DataError, match="day-first or month-first"):
        times(DAYS.strftime("%Y-%m-%d"), start="01/02/2024")
    with pytest.raises(DataError, match="one way"):
        times(["13/01/2024", "14/01/2024", "01/15/2024"])
    with pytest.raises(DataError, match="--date-order ymd"):
        times(DAYS.strftime("%y-%m-%d"))


@pytest.mark.parametrize(
    "frequency", ["D", "B", "W-SUN", "2W", "28D", "30D", "MS", "ME", "QS", "QE", "YS", "YE", "h", "15min"]
)
def test_absent_times_are_restored_and_the_grid_goes_on(frequency):
    index = pd.date_range("2019-01-07", periods=43, freq=frequency)
    data = as_frame(index[:40].delete([1, 17, 18]))
    assert list(data.timeline.times) == list(index[:40])
    assert list(np.flatnonzero(np.isnan(data.outcome))) == [1, 17, 18]
    assert any(notice.startswith("3 ") for notice in data.notices)
    assert list(data.timeline.following(3).times) == list(index[40:])


def test_dates_that_wobble_keep_their_month_or_week():
    last_working_days = pd.date_range("2020-01-01", periods=24, freq="BME")
    assert len(as_frame(last_working_days.delete(5)).timeline) == 24
    fridays = pd.date_range("2024-01-05", periods=20, freq="7D").to_series()
    fridays.iloc[12] -= pd.Timedelta(days=1)
    assert list(as_frame(fridays.to_numpy()).timeline.times) == list(fridays)


def test_a_weekday_that_never_occurs_stays_on_the_grid_for_a_weekly_season():
    open_days = DAYS[DAYS.day_of_week != 6]
    assert "6 steps" in as_frame(open_days).notices[0]
    assert (
        len(as_frame(open_days, whole_weeks=True).timeline)
        == len(as_frame(open_days, frequency="day").timeline)
        == 30
    )


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York", "Australia/Sydney"])
def test_daily_data_cross_daylight_saving(zone):
    local = pd.date_range("2024-03-01", periods=50, tz=zone)
    for data in (
        as_frame(local),
        times(map(str, local)),
        times(map(str, local.tz_convert("UTC")), timezone=zone),
    ):
        assert list(data.timeline.times) == list(local.tz_localize(None))
    in_utc = as_frame(local.tz_convert("UTC"))
    assert len(in_utc.timeline) == 50 and "--timezone" in in_utc.notices[0]


@pytest.mark.parametrize("first", ["2024-03-30", "2024-10-26"])
def test_hourly_data_cross_daylight_saving(first):
    local = pd.date_range(first, periods=72, freq="h", tz="Europe/Berlin")
    wall = local.tz_localize(None)
    for data in (
        as_frame(local, start=wall[60]),
        times(map(str, local), start=wall[60]),
        times(map(str, wall), start=local[60], timezone="Europe/Berlin"),
    ):
        assert list(data.timeline.times) == list(local) and data.treatment.argmax() == 60
        np.testing.assert_array_equal(data.outcome[:, 0], range(72))


def test_a_repeated_hour_asks_for_the_zone():
    wall = pd.date_range("2024-10-26", periods=72, freq="h", tz="Europe/Berlin").tz_localize(None)
    with pytest.raises(DataError, match=r"Duplicate.*--timezone"):
        as_frame(wall)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*DAYS.date, "2204-01-19"], "line 32: '2204-01-19' is 65,7.. steps.*mistyped"),
        (["0224-01-19", *DAYS.date], "line 2: '0224-01-19'.*mistyped"),
        ([*pd.date_range("2022-01-01", periods=700).date, "2024-12-02"], "line 702.*mistyped"),
        ([*range(1970, 2000), 20000], "line 32: '20000'"),
        ([*DAYS[::7].date, "2024-01-02"], "line 4: '2024-01-03' is in the same week as 2024-01-02"),
        ([*MONTHS.date, "2020-01-31"], "line 32: '2020-01-31' is in the same month"),
        ([*range(0, 100, 10), 33], "line 12: '33' is out of step.*--frequency rows"),
        ([*DAYS.date, "2024-02-30"], "line 32: '2024-02-30' is not a date"),
        ([*DAYS.date, ""], "line 32: an empty cell"),
        (["2024-01-01T00:00Z", "2024-01-01T01:00"], "line 3.*no time zone"),
        ([2020], "one time only"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(cells, message):
    with pytest.raises(DataError, match=message):
        times(cells)


def test_irregular_times_can_be_taken_as_they_come():
    assert times([1, 2, 50, 1000], frequency="rows").timeline.labels == [1, 2, 50, 1000]


@pytest.mark.parametrize(
    ("index", "start", "end", "treated"),
    [
        (MONTHS, "2020-01", "2020Q1", [2, 3, 4]),
        (MONTHS + pd.offsets.MonthEnd(), "2020-01-01", "2020-02-01", [2, 3]),
        (MONTHS, 2020, 2020, range(2, 14)),
        (DAYS, "24 Dec 2023", pd.Timestamp("2023-12-25"), [4, 5]),
        (DAYS, np.datetime64("2024-01-17"), "9999-12-31", [28, 29]),
        (pd.bdate_range("2024-01-01", periods=20), "2024-01-06", "2024-01-14", range(5, 10)),
        (pd.date_range("2024-01-01", periods=72, freq="h"), "2024-01-02", "2024-01-02", range(24, 48)),
        (range(1980, 1995), "1989-01-01", "1990", [9, 10]),
    ],
)
def test_start_and_end(index, start, end, treated):
    assert list(np.flatnonzero(as_frame(index, start=start, end=end).treatment)) == list(treated)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2025-01-01"}, "outside the data, which run from 2023-12-20 to 2024-01-18"),
        ({"start": "2020-01-01"}, "outside the data"),
        ({"start": pd.NaT}, "'NaT' is not a time"),
        ({"start": "soon"}, "'soon' is not a time"),
        ({"start": "2024-01-10", "end": "2024-01-02"}, "before the first treated time"),
    ],
)
def test_a_bad_start_or_end_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        as_frame(DAYS, **options)
