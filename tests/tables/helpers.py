"""Small simulated tables, and short ways to read them."""

import io

import numpy as np
import pandas as pd
import polars

from jaxcausal.reading.dataset import read_dataset
from jaxcausal.reading.request import Request
from jaxcausal.tables import DataError

STORES = ["Aberdeen", "Bath", "Cardiff", "Derby", "Exeter", "Fife", "Glasgow", "Hull", "Ipswich", "Jarrow"]
DAYS = pd.date_range("2024-01-01", periods=40)
START = DAYS[30]
COLUMNS = {"outcome": "sales", "time": "date", "unit": "store"}


def stores(treated=1):
    """Sales that share a wandering level. From `START` the first stores gain 10, or 20 if they are large."""
    random = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product([DAYS, STORES], names=["date", "store"]).to_frame(index=False)
    number = np.tile(np.arange(len(STORES)), len(DAYS))
    common = np.repeat(np.cumsum(random.normal(0, 3, len(DAYS))), len(STORES))
    area = random.uniform(1, 2, len(STORES)).round(2)[number]
    on = (number < treated) & (frame["date"] >= START)
    large = number % 2 == 1
    sales = 100 + 5 * area + common + random.normal(0, 0.5, len(frame)) + 10 * on * (1 + large)
    return frame.assign(sales=sales.round(2), area=area, size=np.where(large, "large", "compact"), on=on * 1)


def read(source, *, whole_weeks=False, **request):
    """Text and bytes stand for a file's content. A plain series must read the same from any frame."""

    def dataset(source):
        return read_dataset(
            source, Request(**{"outcome": "y", "time": "t"} | request), whole_weeks=whole_weeks
        )

    if not isinstance(source, str | bytes):
        return dataset(source)
    data = dataset(io.BytesIO(source.encode() if isinstance(source, str) else source))
    if isinstance(source, str) and source.startswith("t;"):
        for frame in as_frames(pd.read_csv(io.StringIO(source), sep=";", dtype=str, keep_default_na=False)):
            try:
                assert_same_data(dataset(frame), data)
            except DataError as error:  # A frame has no separator or unread column to show its decimal mark.
                assert "Name the decimal mark" in str(error)
    return data


def as_frames(texts):
    """A table of text as each library and format holds it."""
    yield from (texts.astype(kind) for kind in (object, str, "string[pyarrow]", "category"))
    yield polars.DataFrame(texts.to_dict("list"))
    yield io.BytesIO(texts.to_parquet())


def series_text(times, values=None, separator=";"):
    rows = zip(times, range(len(times)) if values is None else values, strict=True)
    return "\n".join([f"t{separator}y", *(f'{time}{separator}"{value}"' for time, value in rows)])


def assert_same_data(actual, expected):
    assert actual.timeline.labels == expected.timeline.labels
    assert [unit.lower() for unit in actual.units] == [unit.lower() for unit in expected.units]
    np.testing.assert_allclose(actual.outcome, expected.outcome, rtol=1e-12)
    np.testing.assert_array_equal(actual.treatment, expected.treatment)
    assert list(actual.covariates) == list(expected.covariates)
    for name, values in expected.covariates.items():
        np.testing.assert_allclose(actual.covariates[name], values, rtol=1e-12)
