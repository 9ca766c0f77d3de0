"""A file as people save it reads like the clean frame, or is refused with its cause."""

import csv
import io
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcausal.reading import limits, sources
from jaxcausal.tables import DataError
from tests.tables.helpers import COLUMNS, DAYS, START, STORES, assert_same_data, read, stores

openpyxl = pytest.importorskip("openpyxl")
pl = pytest.importorskip("polars")

FRAME = stores()
REQUEST = COLUMNS | {"treatment": "on", "covariates": ["area", "size"]}
CLEAN = read(FRAME, **REQUEST)
TEXT = FRAME.to_csv(index=False)
HEADER, *LINES = TEXT.splitlines()


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


SAVED = {
    "byte-order mark": lambda: TEXT.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda: TEXT.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda: TEXT.encode("utf-16-be"),
    "UTF-32": lambda: TEXT.encode("utf-32"),
    "old Mac line ends": lambda: TEXT.replace("\n", "\r"),
    "separator line": lambda: "sep=|\n" + TEXT.replace(",", "|"),
    "decimal commas": lambda: FRAME.to_csv(index=False, sep=";", decimal=","),
    "titles": lambda: "Sales, by store and date\nExported:,today\n\n" + TEXT,
    "blank rows and comments": lambda: "\n".join([HEADER, *LINES[:9], "", ",,,,,", "# checked", *LINES[9:]]),
    "repeated header": lambda: "\n".join([HEADER, *LINES[:9], HEADER, *LINES[9:]]),
    "total and footnote": lambda: TEXT + "Total,,99,,,\n\nSource: the tills\n",
    "trailing separator": lambda: "\n".join([HEADER, *(line + "," for line in LINES)]),
    "spaces and case": lambda: TEXT.replace(HEADER, HEADER.upper()).replace(",", " , "),
    "one unit respelled": lambda: TEXT.replace("Bath", " BATH.\u00a0", 1),
    "row numbers": lambda: FRAME.to_csv(),
    "xlsx": lambda: workbook(Notes=pd.DataFrame({"About": ["sales"]}), Data=FRAME),
    "Parquet": lambda: FRAME.set_index(["date", "store"]).to_parquet(),
    "indexed frame": lambda: FRAME.set_index(["date", "store"]),
    "nullable types": lambda: FRAME.convert_dtypes().astype({"store": "category", "on": "boolean"}),
    "polars": lambda: pl.from_pandas(FRAME).with_columns(pl.col("date").cast(pl.Date)),
    "lazy polars": lambda: pl.from_pandas(
        FRAME.assign(date=FRAME["date"].dt.tz_localize("Asia/Tokyo"))
    ).lazy(),
    "open text file": lambda: io.StringIO(TEXT),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_data(form):
    assert_same_data(read(SAVED[form](), **REQUEST), CLEAN)


def test_clean_data_are_the_pivot_and_need_no_remark():
    data = read(TEXT, **COLUMNS, treatment="on")
    np.testing.assert_array_equal(data.outcome, FRAME.pivot(index="date", columns="store", values="sales"))
    assert data.units == tuple(STORES) and data.notices == ()


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode("utf-16"))))
    assert sources.read_bytes("-").decode("utf-16") == TEXT


def test_wide_equals_long():
    wide = FRAME.pivot(index="date", columns="store", values="sales").iloc[:, ::-1].assign(Note="fine")
    request = {"time": "date", "start": START, "exclude": "note"}
    expected = read(FRAME, **COLUMNS, treatment="on")
    assert_same_data(read(wide.to_csv(), **request, treated="aberdeen"), expected)
    assert_same_data(read(wide, **request, wide=True, outcome="Aberdeen"), expected)
    with pytest.raises(DataError, match=r"'Note', line 2.*--exclude"):
        read(wide.to_csv(), time="date", treated="Bath", start=START)


def test_a_code_page_is_assumed_aloud_and_can_be_named():
    western = read(TEXT.replace("Bath", "Zürich").encode("cp1252"), **REQUEST)
    assert "Zürich" in western.units and "--encoding" in western.notices[0]
    cyrillic = TEXT.replace("Bath", "Омск").encode("cp1251")
    with pytest.raises(DataError, match=r"no unit 'Омск'.*--encoding"):
        read(cyrillic, **COLUMNS, treated="Омск", start=START)
    assert "Омск" in read(cyrillic, **REQUEST, encoding="cp1251").units


def test_several_fitting_sheets_need_a_choice():
    data = workbook(Old=FRAME.assign(sales=1.5), New=FRAME)
    with pytest.raises(DataError, match=r"'Old', 'New'.*--sheet"):
        read(data, **REQUEST)
    assert_same_data(read(data, **REQUEST, sheet="new"), CLEAN)


def test_a_formula_that_was_never_calculated_is_not_silently_missing():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in (["t", "y"], [1, 5], [2, "=B2+1"], [3, 7]):
        book.active.append(row)
    book.save(buffer)
    assert "row 3" in read(buffer.getvalue()).notices[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (HEADER, "no rows of data"),
        (TEXT + "2024-02-10,Bath", "Line 402 has 2 fields.*has 6"),
        (TEXT + "2024-02-10,Bath,1,234.5,1,large,0", "Line 402 has 7 fields.*quotes"),
        (TEXT.replace("Bath", '"Bath', 1), "Line 3 opens a quote"),
        (TEXT + LINES[1], "line 3 and line 402 are both for unit 'Bath' at time 2024-01-01"),
        (TEXT.replace("sales", "sale"), "no column 'sales'. Did you mean 'sale'"),
        (TEXT.replace("area", "sales"), "2 columns are called 'sales'"),
        (TEXT.replace(",", "~"), "separated by commas"),
        ("\n".join([HEADER, *LINES[:5], "Second half", *LINES[5:]]), "Line 7 holds only 'Second half'"),
        (TEXT.replace("Bath", "Zürich").encode().replace(b"Hull", b"H\xfcll", 1), "UTF-8 except on line 9"),
        (bytes(range(256)) * 20, "not text"),
        (b"\xd0\xcf\x11\xe0rest", "Excel"),
        (b"PK\x03\x04rest", "damaged"),
        (b"PAR1\x15rest", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)
def test_refusals_name_the_place(content, message):
    with pytest.raises(DataError, match=message):
        read(content, **REQUEST)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as stream:
        stream.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(DataError, match="limit of 250 MB"):
        read(path)
    with pytest.raises(DataError, match=r"absent\.csv.*No such file"):
        read(tmp_path / "absent.csv")


@st.composite
def styles(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    thousands, point = one_of(("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ","), ("'", "."))
    return {
        "encoding": one_of("utf-8", "utf-8-sig", "utf-16", "cp1252"),
        "csv": {"delimiter": one_of(",", ";", "\t", "|"), "lineterminator": one_of("\n", "\r\n")},
        "marks": str.maketrans({",": thousands, ".": point}),
        "money": one_of("{}", "${}", "{} €", " {} "),
        "dates": one_of("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y", "%d-%b-%Y", "%Y%m%d"),
        "missing": one_of("", "NA", "n/a", "NULL", "#N/A", "-"),
        "truth": one_of(("0", "1"), ("FALSE", "TRUE"), ("no", "Yes")),
        "case": one_of(str, str.upper, str.title),
        "title": one_of([], [["Export"], []]),
        "seed": draw(st.integers(0, 2**16)),
    }


def resaved(frame, style, *, time, outcome, treatment):
    """The frame's rows, shuffled and written in this style."""

    def spelled(name, value):
        if pd.isna(value):
            return style["missing"]
        if name == time:
            return value.strftime(style["dates"]) if isinstance(value, pd.Timestamp) else value
        if name == treatment:
            return style["truth"][value]
        if isinstance(value, str):
            return style["case"](value)
        text = f"{value:,}".translate(style["marks"])
        return style["money"].format(text) if name == outcome else text

    rows = frame.sample(frac=1, random_state=style["seed"]).itertuples(index=False)
    buffer = io.StringIO()
    csv.writer(buffer, **style["csv"]).writerows(
        [
            *style["title"],
            map(style["case"], frame.columns),
            *(map(spelled, frame.columns, row) for row in rows),
        ]
    )
    return buffer.getvalue().encode(style["encoding"])


@settings(max_examples=60)
@given(styles(), st.integers(0, 7))
def test_any_mixture_of_styles_gives_the_values_that_were_written(style, magnitude):
    random = np.random.default_rng(style["seed"])
    sales = (random.normal(size=(len(DAYS), len(STORES))) * 10.0**magnitude).round(2)
    sales[random.random(sales.shape) < 0.1] = np.nan
    frame = FRAME.assign(sales=sales.ravel())
    absent = frame["sales"].isna() & (random.random(len(frame)) < 0.5)
    data = read(resaved(frame[~absent], style, time="date", outcome="sales", treatment="on"), **REQUEST)
    np.testing.assert_array_equal(data.outcome, sales)
    np.testing.assert_array_equal(data.treatment[~np.isnan(sales)], CLEAN.treatment[~np.isnan(sales)])
    np.testing.assert_array_equal(data.covariates["area"], CLEAN.covariates["area"])
    assert list(data.timeline.times) == list(DAYS)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 700), st.binary(max_size=3)), min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(edits):
    data = bytearray("\n".join([HEADER, *LINES[:30]]).encode())
    for position, replacement in edits:
        data[position : position + 1] = replacement
    try:
        assert read(bytes(data), **REQUEST).outcome.ndim == 2
    except DataError as error:
        assert str(error).endswith(".")


@pytest.mark.parametrize(
    ("name", "time", "unit", "outcome", "covariates"),
    [
        ("prop99", "year", "state", "packs", []),
        ("carima_cookie_sales", "date", None, "sales", ["price", "hol"]),
        ("geo_experiment", "date", "geo", "sales", ["cost"]),
    ],
)
@pytest.mark.study
def test_the_reference_files_survive_resaving(data_dir, name, time, unit, outcome, covariates):
    roles = {"time": time, "outcome": outcome, "treatment": "treated"}
    expected = read(data_dir / f"{name}.csv", **roles, unit=unit, covariates=covariates)
    frame = pd.read_csv(data_dir / f"{name}.csv", parse_dates=["date"] * (time == "date"))
    np.testing.assert_allclose(np.nansum(expected.outcome), frame[outcome].sum())

    @settings(max_examples=6)
    @given(styles())
    def check(style):
        assert_same_data(
            read(resaved(frame, style, **roles), **roles, unit=unit, covariates=covariates), expected
        )

    check()
