"""`exposure=` and `holidays=`, which the table layer turns into a rate and into covariates."""

import holidays
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal import audit
from jaxcausal.reading.request import Request
from jaxcausal.study.preparation import prepare

pytestmark = [pytest.mark.quick_compile, pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning")]
DAYS = pd.date_range("2022-01-01", "2024-04-10")
CLOSED = DAYS.isin(pd.to_datetime(list(holidays.country_holidays("DE", years=[2022, 2023, 2024]))))
COLUMNS = {"outcome": "y", "time": "day", "start": "2024-03-25"}
RNG = np.random.default_rng(0)
SHOP = pd.DataFrame(
    {"day": DAYS, "y": 100 - 60 * CLOSED + 5 * (DAYS >= "2024-03-25") + RNG.normal(size=len(DAYS))}
)
WARD = pd.DataFrame({"day": DAYS, "y": RNG.poisson(3, len(DAYS)), "beds": RNG.integers(20, 30, len(DAYS))})


def read(table, method=None, **options):
    return prepare(table, method or jc.Auto(), Request(**COLUMNS | options))[1]


def test_an_exposure_makes_a_rate_and_is_added_up_with_the_outcome():
    weekly = {"exposure": "beds", "aggregate": "sum", "frequency": "week"}
    sums = WARD.set_index("day")["2022-01-03":"2024-04-07"].resample("W").sum()
    data = read(WARD, **weekly)
    np.testing.assert_allclose(data.outcome[:, 0], sums["y"] / sums["beds"])
    assert data.outcome_name == "y per beds" and "--exposure beds" in data.flags
    data = read(WARD, jc.StructuralImpact(), **weekly)
    np.testing.assert_array_equal(np.hstack([data.outcome, data.covariates["beds"]]), sums)
    with pytest.raises(jc.DataError, match=r"exposure 'beds' of .*2022-01-02.* not positive"):
        read(WARD.assign(y=1, beds=np.arange(len(DAYS)) != 1), exposure="beds")


def test_the_audit_points_small_counts_to_a_model_of_them():
    def is_pointed(table, method):
        return any("--method structural" in x for x in audit.before_fit(read(table, method), method))

    assert is_pointed(WARD, jc.Auto()) and not is_pointed(WARD, jc.StructuralImpact(family="poisson"))
    assert not any(is_pointed(WARD.assign(y=y), jc.Auto()) for y in (WARD["y"] + 100, WARD["y"] / 7))


@pytest.mark.parametrize(
    "method",
    [
        jc.Auto(),
        pytest.param(jc.CausalImpact(draws=200), marks=pytest.mark.study),
        pytest.param(jc.CausalArima((1, 0, 0)), marks=pytest.mark.study),
        pytest.param(jc.StructuralImpact(trend="level", ar=0), marks=pytest.mark.study),
    ],
)
def test_an_easter_that_moves_into_the_treatment_is_no_effect(method):
    study = jc.analyze(SHOP, method, **COLUMNS, holidays="DE", calibrate=False)
    assert study.verdict.average.value == pytest.approx(5, abs=0.8)  # Without them it is -2.


def test_dates_take_names_and_a_window():
    given = {"fair": ["2022-05-03", "2023-05-09"], "strike": pd.Timestamp("2023-02-01")}
    found = {
        x: DAYS[y[:, 0] > 0] for x, y in read(SHOP, holidays=given, holiday_window=(1, 0)).covariates.items()
    }
    assert sorted(found) == ["fair", "fair -1", "strike", "strike -1"]
    assert found["fair -1"].strftime("%F").tolist() == ["2022-05-02", "2023-05-08"]
    assert read(SHOP, holidays=given["fair"]).covariates["event"].sum() == 2


@pytest.mark.parametrize("stamp", ["first", "last"])
@pytest.mark.parametrize("ends", ["W-SUN", "W-SAT"])
def test_a_holidays_week_is_found_however_weeks_are_dated(ends, stamp):
    days = pd.to_datetime(["2022-04-17", "2023-04-10", "2023-11-04"])
    weeks = SHOP.assign(y=DAYS.isin(days)).groupby(DAYS.to_period(ends)).agg({"day": stamp, "y": "sum"})[1:-1]
    columns = np.hstack(list(read(weeks, holidays=list(days)).covariates.values()))
    assert columns[weeks["y"] > 0].any(axis=1).all() and columns.sum() <= 6


def test_a_holiday_that_the_history_lacks_is_warned_of(tmp_path):
    data = read(SHOP, holidays="DE", since="2023-06-01")
    assert "'Good Friday', 'Easter Monday'" in data.warnings[0] and "--ignore 2024-03-29" in data.warnings[0]
    assert "Good Friday" not in data.covariates and not read(SHOP, holidays="DE").warnings


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (None, {"holidays": "XX"}, "XX.*a code such as DE"),
        (None, {"holidays": "DE", "aggregate": "sum", "frequency": "month"}, "a week apart or less"),
        (jc.RobustSynth(), {"holidays": "DE"}, "does not take holidays=.*'auto'"),
        (None, {"holiday_window": 1}, "needs holidays="),
    ],
)
def test_holidays_that_cannot_be_used_are_refused(method, options, message):
    with pytest.raises(jc.DataError, match=message):
        read(SHOP, method, **options)


def test_the_audit_takes_a_modelled_holiday_for_no_fault():
    closed = SHOP.assign(y=SHOP["y"] - 39 * CLOSED)
    assert audit.before_fit(read(closed), jc.Auto())
    assert audit.before_fit(read(closed, holidays="DE"), jc.Auto()) == []
