"""Files as other tools export them read as their clean twins do, and every remedy works when pasted."""

import bz2
import gzip
import io
import json
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from babel.dates import format_date

import jaxcausal as jc
from jaxcausal import audit
from jaxcausal.cli import flags, program
from jaxcausal.reading.dataset import read_dataset
from tests.tables.studies import FOLDER

UNITS = ["Arles", "Brest", "Caen", "Dijon"]
LINE = "--time t --unit u --outcome y --treated Brest"


def long(times):
    frame = pd.MultiIndex.from_product([times, UNITS], names=["t", "u"]).to_frame(index=False)
    return frame.assign(y=np.random.default_rng(0).integers(50, 90, len(frame)))


MONTHS, YEARS = long(pd.date_range("2021-01", periods=30, freq="MS")), long(range(2000, 2020))
WEEKS, DAYS = (
    long(pd.date_range("2022-07-04", periods=50, freq="7D")),
    long(pd.date_range("2024-01-01", periods=70)),
)
QUARTERS = long(pd.date_range("2018-01", periods=20, freq="QS"))


def read(source, line):
    parser = program.build_parser()
    arguments = parser.parse_args(
        program._with_dashed_values(["estimate", "file", *shlex.split(line)], parser)
    )
    source = source.encode() if isinstance(source, str) else source
    return read_dataset(
        io.BytesIO(source) if isinstance(source, bytes) else source, flags.request_from(arguments)
    )


def csv(frame, **options):
    return frame.to_csv(**{"index": False} | options)


def assert_twin(data, twin, start):
    clean = read(twin, f"{LINE} --start {start}")
    assert data.units == clean.units and data.timeline.labels == clean.timeline.labels
    np.testing.assert_array_equal([data.outcome, data.treatment], [clean.outcome, clean.treatment])


def said(source, line):
    try:
        data = read(source, line)
    except jc.DataError as error:
        return str(error)
    return " ".join([*data.notices, *audit.before_fit(data, jc.Auto())])


def remedies(text):
    """Each flag that a message offers with a value."""
    return re.findall(r"\((--[a-z-]+[ =](?:'[^']*'|[^()'])+)\)", text)


def across(frame, spell):
    return frame.pivot(index="u", columns="t", values="y").rename(columns=spell).rename_axis(columns=None)


@pytest.mark.parametrize(
    "source",
    [
        "Source,Us\n\n" + csv(across(YEARS, str).assign(note="x"), index=True),
        csv(across(YEARS, lambda year: f"{year} [YR{year}]"), index=True),
        csv(
            across(YEARS, lambda year: f"{year} ").rename("A,{}".format).rename_axis("f,u\\TIME"),
            index=True,
            sep="\t",
        ),
        csv(across(YEARS, str).T.assign(**{"Grand Total": 1}).T.rename_axis("u"), index=True),
        across(YEARS, int),
        across(YEARS, "X{}".format).reset_index().to_parquet(),
    ],
    ids=range(6),
)
def test_times_across_the_columns_are_recognised(source):
    assert_twin(read(source, f"{LINE} --start 2015"), YEARS, 2015)


def test_a_wide_table_of_numbered_units_is_not_taken_for_one():
    data = read(
        across(YEARS, int).T.set_axis([2001, 2002, 2003, 2004], axis=1).rename_axis("t"), "--time t --wide"
    )
    assert data.units == ("2001", "2002", "2003", "2004")


@pytest.mark.parametrize(
    ("twin", "form", "start", "iso"),
    [
        *(
            (WEEKS, form, form, "2023-03-06")
            for form in ("%G-%V", "%G.%V", "%G/%V", "KW %V %G", "%V/%G", "%G wk %V")
        ),
        *(
            (QUARTERS, form, form, "2022-04-01")
            for form in ("%Y{q}", "%Y.{q}", "%Y-{q}", "{q}Q%y", "T{q} %Y", "Q{q}-%y")
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_weeks_and_quarters_in_their_spellings(twin, form, start, iso):
    def spell(time):
        return time.strftime(form).format(q=time.quarter)

    text = csv(twin.assign(t=twin["t"].map(spell)))
    assert_twin(read(text, f"{LINE} --start '{spell(pd.Timestamp(iso))}'"), twin, iso)


@pytest.mark.parametrize("form", ["{0}-{2:02}", "{0}/{1}", "FY{0}", "FY {0}/{2:02}"])
def test_fiscal_years_count_as_their_first(form):
    def spell(year):
        return form.format(year, year + 1, (year + 1) % 100)

    assert_twin(
        read(csv(YEARS.assign(t=YEARS["t"].map(spell))), f"{LINE} --start '{spell(2011)}'"), YEARS, 2011
    )


@pytest.mark.parametrize(
    "locale", ["de", "fr", "es", "it", "pt", "nl", "pl", "sv", "fi", "cs", "ru", "el", "tr"]
)
@pytest.mark.parametrize("form", ["LLLL y", "d MMM y"])
def test_month_names_in_other_languages(locale, form):
    text = csv(MONTHS.assign(t=[format_date(time, form, locale) for time in MONTHS["t"]]))
    start = format_date(pd.Timestamp("2023-03"), "LLLL y", locale)
    assert_twin(read(text, f"{LINE} --start '{start}'"), MONTHS, "2023-03")


@pytest.mark.parametrize(
    ("twin", "parts"),
    [
        (MONTHS, {"year": "%Y", "month": "%b"}),
        (WEEKS, {"week": "%V", "year": "%G"}),
        (DAYS, {"a": "%Y", "b": "%m", "c": "%d"}),
        (long(pd.date_range("2024-01-01", periods=60, freq="h")), {"date": "%Y-%m-%d", "hour": "%H"}),
    ],
)
def test_a_time_in_several_columns(twin, parts):
    frame, start = (
        twin.assign(**{name: twin["t"].dt.strftime(x) for name, x in parts.items()}),
        twin["t"][80].isoformat(),
    )
    line = f"{LINE} --time {','.join(parts)} --start {start}"
    for source in (csv(frame.drop(columns="t")), frame.drop(columns="t")):
        assert_twin(read(source, line), twin, start)


def test_a_part_of_a_time_is_never_silently_reordered_or_added_across_years():
    weeks = WEEKS.assign(year=WEEKS["t"].dt.strftime("%G"), t=WEEKS["t"].dt.isocalendar()["week"])
    assert "starts again from 1 after 52" in said(csv(weeks.drop(columns="year")), f"{LINE} --start 10")
    assert (
        remedies(said(csv(weeks.sample(frac=1, random_state=0)), f"{LINE} --start 10"))[0] == "--time year,t"
    )
    months = csv(MONTHS.assign(year=MONTHS["t"].dt.year, t=MONTHS["t"].dt.month))
    for extra in ("", "--aggregate sum"):
        assert remedies(said(months, f"{LINE} --start 10 {extra}")) == ["--time year,t"]


def transactions(clock):
    halves = pd.concat([DAYS.assign(y=DAYS["y"] - 20), DAYS.assign(y=20)], ignore_index=True)
    seconds = np.random.default_rng(0).integers(0, 80_000, len(halves)) * clock
    return halves.assign(t=halves["t"] + pd.to_timedelta(seconds, "s"))


SPARSE = DAYS.assign(y=DAYS["y"] * (DAYS.index % 3 > 0) * (DAYS["t"] != "2024-01-09"))
TOTAL = DAYS.groupby("t", as_index=False)["y"].sum()


@pytest.mark.parametrize(
    ("source", "twin"),
    [
        (transactions(clock=False), DAYS),
        (transactions(clock=True), DAYS),
        (SPARSE[SPARSE["y"] > 0], SPARSE),
        (SPARSE.assign(y=SPARSE["y"].astype(str).replace("0", " - ")), SPARSE),
        *((pd.concat([DAYS, TOTAL.assign(u=name)]), DAYS) for name in ("The lot", "--", "-x", "it's $all")),
        (pd.concat([DAYS, DAYS[:2].assign(t=pd.Timestamp("1970-01-01"))]), DAYS),
    ],
    ids=range(9),
)
def test_the_last_remedy_offered_gives_the_twin_when_pasted(source, twin):
    line = f"{LINE} --start 2024-03-01"
    text = said(csv(source), line)
    remedy = re.findall(r"\((--[a-z-]+[ =].*?)\)(?:\.|$)", text)[-1].rpartition("(")[2]
    assert_twin(read(csv(source), f"{line} {remedy}"), twin, "2024-03-01")


def test_aggregating_to_a_coarser_frequency_leaves_out_partial_periods():
    data = read(
        DAYS[8:].assign(x=lambda f: f["y"]),
        f"{LINE} --start 2024-02-21 --aggregate sum --frequency week --covariates x",
    )
    weeks = DAYS.pivot(index="t", columns="u", values="y").to_numpy().reshape(10, 7, 4)[1:]
    np.testing.assert_allclose([data.outcome, data.covariates["x"]], [weeks.sum(1), weeks.mean(1)])
    assert (
        data.timeline.label(data.history) == "2024-02-19"
        and "part of the week from 2024-01-01" in data.notices[0]
    )
    assert read(transactions(True), f"{LINE} --aggregate count --frequency month").outcome[:, 0].tolist() == [
        62,
        58,
    ]


def test_rows_are_kept_by_value_and_range_and_cells_ignored():
    mixed = pd.concat([DAYS.assign(kind="a=b"), DAYS.assign(kind="other", y=0)])
    data = read(
        csv(mixed), f"{LINE} --where kind=a=b --since 2024-02 --until 2024-02 --ignore Caen@2024-02-03"
    )
    expected = DAYS.pivot(index="t", columns="u", values="y").loc["2024-02"].to_numpy(float, copy=True)
    expected[2, 2] = np.nan
    np.testing.assert_array_equal(data.outcome, expected)
    assert "no 'kind' value 'c'" in said(mixed, f"{LINE} --where kind=c")


def pivoted():
    blocks = [
        [rows.assign(u=[unit] + [""] * (len(rows) - 1)), pd.DataFrame({"u": [f"{unit} Total"], "y": 1})]
        for unit, rows in YEARS.astype(str).groupby("u")
    ]
    return pd.concat([part for block in blocks for part in block])[["u", "t", "y"]]


def workbook(rows):
    book, stream = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("data")
    for place, value in np.ndenumerate(np.array(rows, object)):
        sheet.write(*place, value)
    book.save(stream)
    return stream.getvalue()


def zipped(**files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def stata(frame):
    frame.to_stata(stream := io.BytesIO(), write_index=False)
    return stream.getvalue()


@pytest.mark.parametrize(
    "source",
    [
        csv(pivoted()),
        pivoted().replace("", None),
        csv(YEARS).replace("y\n", "y\n,,9,Grand total\n") + " --,Total: Account,9\n",
        "a,b\n" + "1,2\n" * 300 + "\n# Next\n" + csv(YEARS) + "\nBy country\nt,country,users\n2000,DE,4\n",
        csv(
            YEARS.assign(
                y=[f"{y}{flag}" for y, flag in zip(YEARS["y"], ["", " p", "*", " be"] * 20, strict=True)]
            )
        ),
        gzip.compress(csv(YEARS).encode()),
        bz2.compress(csv(YEARS).encode()),
        zipped(data=csv(YEARS), about="u,name\nA,B\n"),
        YEARS.to_json(orient="records"),
        YEARS.to_json(orient="records", lines=True),
        json.dumps({"count": 80, "rows": YEARS.to_dict("records")}),
        stata(YEARS.astype({"u": "category"})),
        workbook([list(YEARS), *YEARS.to_numpy().tolist()]),
    ],
    ids=range(13),
)
def test_layouts_and_formats_give_the_twin(source):
    assert_twin(read(source, f"{LINE} --start 2015"), YEARS, 2015)


def test_bounds_and_accounting_zeros_are_read_with_a_notice_and_units_of_measure_are_refused():
    data = read("t,y\n1,<1\n2,$-\n3,$5\n", "--time t --outcome y")
    assert data.outcome[:, 0].tolist() == [0.5, 0, 5] and len(data.notices) == 2
    assert "is not a number" in said("t,y\n1,4 s\n2,5 s\n", "--time t --outcome y")


@pytest.mark.parametrize(
    ("source", "name"),
    [
        (YEARS.to_html(), "HTML"),
        ("<?xml version='1.0'?><a/>", "XML"),
        (gzip.compress(b"RDX3\nX\n"), "an R data"),
    ],
    ids=range(3),
)
def test_other_formats_are_named(source, name):
    assert f"The file is {name}" in said(source, LINE)


def test_starts_and_ends_pair_into_campaigns():
    data = read(YEARS, f"{LINE} --start 2010 --end 2011 --start 2015")
    assert np.flatnonzero(data.active).tolist() == [10, 11, *range(15, 20)]
    assert np.flatnonzero(data.lingering[:, 1]).tolist() == [12, 13, 14]
    assert "2 starts and 0 ends" in said(YEARS, f"{LINE} --start 2010 --start 2015")
    assert "begins before" in said(YEARS, f"{LINE} --start 2010 --end 2016 --start 2015")


@pytest.mark.parametrize("seed", range(20))
def test_absent_rows_invent_no_staggered_start(seed):
    frame = DAYS.assign(on=1 * ((DAYS["t"] >= "2024-02-20") & (DAYS["u"] != "Dijon"))).sample(
        frac=0.6, random_state=seed
    )
    treatment = read(frame, "--time t --unit u --outcome y --treatment on").treatment
    assert (treatment[:, :3] == treatment[:, :1]).all() and (np.diff(treatment, axis=0) >= 0).all()


def far_row():
    openpyxl.Workbook().save(stream := io.BytesIO())
    parts = {name: zipfile.ZipFile(stream).read(name) for name in zipfile.ZipFile(stream).namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    row = b'<sheetData><row r="2000000000"><c r="A2000000000"><v>1</v></c></row></sheetData>'
    return parts | {sheet: re.sub(rb"<sheetData ?/>|<sheetData></sheetData>", row, parts[sheet])}


def swollen_study():
    with zipfile.ZipFile(FOLDER / "synth.jaxcausal") as study:
        return zipped(
            **{name: study.read(name) for name in study.namelist()} | {"arrays/1.npy": bytes(6 * 10**8)}
        )


_CAPPED = """
import resource, sys
import jaxcausal as jc
from jaxcausal.study.preparation import Request, read_dataset
load, used = jc.load, int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 9 * 10**8,) * 2)
for path in sys.argv[1:]:
    try:
        load(path) if path.endswith("study") else read_dataset(path, Request(time="t", outcome="y"))
    except jc.DataError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_files_that_would_take_minutes_or_gigabytes_are_refused_under_a_cap_on_memory(tmp_path):
    files = {
        "beyond row": lambda: zipped(**far_row()),
        "workbook unpacks to": lambda: zipped(**far_row() | {"xl/sharedStrings.xml": bytes(45 * 10**6)}),
        "Line 1 is longer": lambda: b"t,y," * 12_500_000,
        "Duplicate rows": lambda: b"t,y\n" + b"2024-01-01,123456789012\n" * 10_000_000,
        "archive unpacks to": lambda: gzip.compress(bytes(10**7), 1) * 100,
        "limit of 50,000 columns": lambda: b"t,y," * 100_000 + b"\n1,2",
        "study": swollen_study,
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content())
    line = [sys.executable, "-c", _CAPPED, *(tmp_path / name for name in files)]
    done = subprocess.run(line, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    assert all(name in message for name, message in zip(files, done.stdout.splitlines(), strict=True)), (
        done.stdout
    )
    assert "max_bytes=" in done.stdout


def test_a_fiscal_year_with_its_months_is_not_reordered():
    fiscal = MONTHS.assign(
        fy=(MONTHS["t"] + pd.DateOffset(months=6)).dt.year, m=MONTHS["t"].dt.strftime("%b")
    )
    assert "start again within one year, at 'Jan' of 2022" in said(fiscal, f"{LINE} --time fy,m")


def test_sums_leave_out_subtotals_and_partial_quarters_and_name_their_holes():
    parts = pd.concat(
        [DAYS.assign(kind="web", y=DAYS["y"] - 1), DAYS.assign(kind="shop", y=1), DAYS.assign(kind="Total")]
    )
    assert_twin(read(csv(parts), f"{LINE} --start 2024-03-01 --aggregate sum"), DAYS, "2024-03-01")
    quarters = read(MONTHS[4:-4].assign(y=1), f"{LINE} --aggregate sum --frequency quarter")
    assert quarters.outcome.shape == (8, 4) and (quarters.outcome == 3).all() and len(quarters.notices) == 1
    assert "1 of the sums (the first from 2024-01-08)" in said(
        DAYS.drop(40), f"{LINE} --aggregate sum --frequency week"
    )


def test_what_only_looks_like_another_table_or_layout_is_not_taken_for_one():
    broken = "t,y\n" + "".join(f"{t:%b-%y},{'N/A' if t.month == 7 else 1}\n\n" for t in MONTHS["t"].unique())
    assert len(read(broken, "--time t --outcome y").timeline) == 30
    numbered = "Store,101,102,103,104\n" + csv(across(YEARS, int).T.rename_axis("t"), index=True)
    assert_twin(read(numbered, "--time t --treated Brest --start 2015"), YEARS, 2015)
    flagged = csv(across(YEARS, lambda year: f"{year}{'*' * (year > 2017)}"), index=True)
    assert_twin(read(flagged, f"{LINE} --start 2015"), YEARS, 2015)
    assert read(YEARS.assign(b=["<10", "<50"] * 40), f"{LINE} --covariates b").factors == {
        "b": ("<10", "<50")
    }


def test_excluding_a_treated_or_ignored_unit_leaves_the_rest():
    data = read(YEARS, f"{LINE} --treated Caen --start 2015 --ignore Caen@2003 --exclude Caen")
    assert data.ever_treated.tolist() == [False, True, False]
