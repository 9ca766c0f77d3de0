"""Each time is placed by its own wall clock, whatever zone, offset, language or container it comes in."""

import io
import zipfile

import numpy as np
import pandas as pd
import polars
import pytest
from babel.dates import format_date
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcausal.study.storage import _timeline, _timeline_parts
from jaxcausal.tables import DataError
from tests.tables.helpers import assert_same_data, read, series_text

# With a day shortly before each change of summer time.
ZONES = {
    "Europe/Madrid": ("2024-03-28", "2024-10-24"),
    "Europe/London": ("2021-03-25", "2021-10-28"),
    "America/Los_Angeles": ("2023-03-09", "2023-11-02"),
    "America/St_Johns": ("2024-03-07", "2024-10-31"),
    "Pacific/Auckland": ("2024-09-26", "2024-04-04"),
    "Australia/Adelaide": ("2024-10-03", "2024-04-04"),
    "Asia/Tokyo": ("2024-03-28", "2024-10-24"),
    "Asia/Kathmandu": ("2024-03-28", "2024-10-24"),
}
DAYS = pd.date_range("2024-02-01", periods=90)


def frame(times):
    return pd.DataFrame({"t": times, "y": np.arange(len(times))})


FORMS = {
    "frame": lambda local: (frame(local), {}),
    "polars": lambda local: (polars.from_pandas(frame(local)), {}),
    "Parquet": lambda local: (frame(local).to_parquet(), {}),
    "offsets": lambda local: (series_text([x.isoformat() for x in local]), {}),
    "objects": lambda local: (frame(pd.Index([pd.Timestamp(x.isoformat()) for x in local], object)), {}),
    "UTC frame": lambda local: (frame(local.tz_convert("UTC")), {"timezone": str(local.tz)}),
    "UTC text": lambda local: (series_text(local.tz_convert("UTC")), {"timezone": str(local.tz)}),
    "epoch": lambda local: (series_text([int(x.timestamp()) for x in local]), {"timezone": str(local.tz)}),
}


@settings(max_examples=150)
@given(
    zone=st.sampled_from(list(ZONES)),
    change=st.integers(0, 1),
    step=st.sampled_from(["15min", "h", "D", "7D", "MS"]),
    form=st.sampled_from(list(FORMS)),
    start_in=st.sampled_from([None, "UTC", "own", "Asia/Kolkata"]),
    share=st.floats(0.2, 0.9),
)
def test_a_start_finds_its_row_and_each_row_its_wall_clock(zone, change, step, form, start_in, share):
    local = pd.date_range(
        ZONES[zone][change], periods={"15min": 600, "h": 150}.get(step, 20), freq=step, tz=zone
    )
    wall, row = local.tz_localize(None), int(share * len(local))
    row = list(wall).index(wall[row])  # A repeated hour with no offset means its first pass.
    start = wall[row] if start_in is None else local[row].tz_convert(zone if start_in == "own" else start_in)
    source, options = FORMS[form](local)
    data = read(source, start=start.isoformat(), **options)
    assert list(data.timeline.times.tz_localize(None)) == list(wall) and data.treatment.argmax() == row
    assert _timeline(_timeline_parts(data.timeline)).locate(start, "start")[0] == row


@settings(max_examples=40)
@given(st.sampled_from(list(ZONES)), st.sampled_from(list(FORMS)), st.sampled_from(["day", "month"]))
def test_hours_are_added_up_by_their_own_day_or_month(zone, form, frequency):
    local = pd.date_range("2024-02-01", "2024-05-01", freq="h", tz=zone, inclusive="left")
    source, options = FORMS[form](local)
    data = read(
        source,
        aggregate="sum",
        frequency=frequency,
        start=pd.Timestamp("2024-04-01", tz=zone).tz_convert("UTC"),
        **options,
    )
    expected = frame(local)["y"].groupby(local.tz_localize(None).to_period(frequency[0].upper())).sum()
    np.testing.assert_array_equal(data.outcome[:, 0], expected)
    assert data.timeline.label(data.history) == "2024-04-01"


@pytest.mark.parametrize("zone", ["Europe/Madrid", "Asia/Tokyo", "Pacific/Auckland"])
def test_local_midnights_in_utc_ask_for_the_zone(zone):
    stamps = DAYS.tz_localize(zone).tz_convert("UTC")
    for source in (frame(stamps), series_text(stamps)):
        assert "--timezone" in read(source).notices[0]
    assert not read(frame(DAYS.tz_localize("UTC"))).notices


def test_hours_that_drift_are_rounded_but_odd_times_are_not():
    hours = pd.date_range("2024-01-01", periods=9000, freq="h")
    data = read(frame(hours - pd.to_timedelta(6 * np.arange(9000), "ms")).drop(index=[5, 6]))
    assert list(data.timeline.times) == list(hours) and "54 seconds" in data.notices[0]
    with pytest.raises(DataError, match="out of step"):
        read(frame(hours[:50] + pd.to_timedelta(100.5 * (np.arange(50) == 7), "s")))


@pytest.mark.parametrize("language", ["es", "fr", "it", "ro", "ca", "pt", "pl", "hr", "fi", "sl", "de"])
@pytest.mark.parametrize("form", ["EEE, d MMM y", "EEEE d MMMM y"])
def test_weekdays_and_months_in_other_languages(language, form):
    cells = [f'"{format_date(day, form, language)}"' for day in DAYS]
    data = read(series_text(cells), start=cells[33].strip('"'))
    assert list(data.timeline.times) == list(DAYS) and data.history == 33


def test_where_languages_disagree_it_asks_and_a_start_follows_its_column():
    with pytest.raises(DataError, match=r"'1 listopada 2024'.*Polish.*Croatian.*as numbers"):
        read(series_text([f"{day} listopada 2024" for day in range(1, 29)]))
    autumn = pd.date_range("2024-09-20", periods=80)
    for language, start in (("pl", "2024-11-05"), ("hr", "2024-10-05")):
        data = read(
            series_text([format_date(x, "d MMMM y", language) for x in autumn]), start="5 listopada 2024"
        )
        assert data.timeline.label(data.history) == start


def test_other_containers_equal_the_plain_file():
    table, packed = frame(DAYS.strftime("%Y-%m-%d")), io.BytesIO()
    text, with_names = table.to_csv(index=False), table.set_axis(table.index.astype(str))
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("./data.csv", text)
    for source in (
        packed.getvalue(),
        table.to_csv(index=False, sep=" "),
        with_names.to_csv(sep=" ", quoting=2, index_label=False),
        with_names.to_csv(sep="\t", quoting=2, index_label=False),
        text.replace("\n", "\n,kg\n", 1),
        pd.read_csv(io.StringIO(text.replace("\n", "\nyyyy-mm-dd,m2\n", 1))),
    ):
        assert_same_data(read(source), read(text))


def test_statas_weeks_and_repeated_labels():
    weeks = [
        pd.Timestamp(year, 1, 1) + pd.Timedelta(days=7 * week)
        for year in range(2015, 2023)
        for week in range(52)
    ]
    table, file = pd.concat([frame(weeks).assign(u=x) for x in (1, 2)]), io.BytesIO()
    table.to_stata(
        file, convert_dates={"t": "tw"}, write_index=False, value_labels={"u": {1: "Clay", 2: "Clay"}}
    )
    data = read(file.getvalue(), unit="u")
    assert (
        data.outcome.shape == (8 * 52, 2)
        and len(data.notices) == 1
        and "repeats a value label" in data.notices[0]
    )
