"""Ordinary studies that can fool a default, each with a known effect and over many seeds."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.report import answer, formats

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning")]
TIMES, UNITS, START, SEEDS, FEWEST_RIGHT = 80, 16, 60, 40, 34
COLUMNS = {"outcome": "y", "time": "time", "unit": "unit", "treatment": "on"}
TIME = np.arange(TIMES)[:, None]


def market(rng, treated=3, sizes=None):
    """Untreated outcomes with a week, a common drift and 2% of noise; and who is treated when."""
    sizes = rng.lognormal(np.log(100), 0.2, UNITS) if sizes is None else sizes
    common = 1 + 0.1 * np.sin(2 * np.pi * TIME / 7) + 0.004 * rng.normal(size=(TIMES, 1)).cumsum(axis=0)
    return sizes * common * (1 + 0.02 * rng.normal(size=(TIMES, UNITS))), (TIME >= START) & (
        np.arange(UNITS) < treated
    )


def table(y, on, **columns):
    index = pd.MultiIndex.from_product(
        [range(len(y)), [f"u{x:02}" for x in range(y.shape[1])]], names=["time", "unit"]
    )
    return pd.DataFrame(
        {name: np.ravel(x) for name, x in {"y": y, "on": 1 * on, **columns}.items()}, index
    ).reset_index()


def analysed(y, on, method=None, columns=None, **options):
    return jc.analyze(table(y, on, **columns or {}), method, **COLUMNS, **options)


def is_right(found, truth, widest):
    return found.lower <= truth <= found.upper and found.upper - found.lower < 2 * widest


def unequal_in_logs(rng):
    y, on = market(rng, 4, np.where(np.arange(UNITS) == 0, 2000.0, 100.0))
    return y * np.where(on, np.where(np.arange(UNITS) == 0, 0.95, 1.2), 1), on, y


def total_in_logs(rng):
    y, on, untreated = unequal_in_logs(rng)
    return is_right(analysed(y, on, log=True).verdict.total, (y - untreated).sum(), 1200)


def staggered_sizes(rng):
    y, on = market(rng, 6, np.where(np.arange(UNITS) == 0, 400.0, 100.0))
    on[: START + 12, 1:] = False
    effect = on * y * np.where(np.arange(UNITS) == 0, -0.05, 0.2)
    study = analysed(y + effect, on)
    return study.fit.effect.overall.value < 0 and is_right(study.verdict.average, effect[on].mean(), 8)


def change_in_spend(factor):
    def case(rng):
        y, on = market(rng)
        usual = rng.uniform(8, 12, UNITS) * (1 + 0.005 * TIME)
        spend = usual * np.where(on, factor, 1)
        study = analysed(y + 2 * (spend - usual), on, columns={"spend": spend}, cost="spend")
        return is_right(study.verdict.return_on_spend, 2, 0.5)

    return case


def mended(first, last, lift, effect):
    """With the remedy that a warning gives."""

    def case(rng):
        y, on = market(rng)
        y = y * (1 + lift * (on[-1] & (START - first <= TIME) & (START - last >= TIME))) + effect * on
        if not (
            found := re.search(r"Pass (anticipation|ignore)=(.*) \(--", "\n".join(analysed(y, on).warnings))
        ):
            return False
        remedy = int(found[2]) if found[1] == "anticipation" else re.findall("'(.*?)'", found[2])
        return is_right(analysed(y, on, **{found[1]: remedy}).verdict.average, effect, 2.5)

    return case


def price_cut(rng):
    y, on = market(rng)
    price = 10 + 0.3 * rng.normal(size=y.shape) - 2 * on
    return is_right(
        analysed(y - 8 * (price - 10), on, columns={"price": price}, covariates="price").verdict.average,
        0,
        2.5,
    )


def late_control(rng):
    y, on = market(rng, 1)
    y[:, -1] *= np.clip((TIME[:, 0] - START + 4) / 20, 0, 1)
    study = analysed(y + 10 * on, on)
    return is_right(study.verdict.average, 10, 4) and "Left out  'u15'" in study.summary()


def steady_trend(rng):
    time = np.arange(60)
    y = 200 + 0.9 * time + 12 * np.cos(2 * np.pi * time / 12) + 5 * rng.normal(size=60) - 20 * (time >= 40)
    frame = pd.DataFrame({"month": pd.date_range("2015-01", periods=60, freq="MS"), "y": y})
    found = jc.analyze(frame, outcome="y", time="month", start="2018-05").verdict.average
    return abs(found.value + 20) < 6 and found.lower < -20 < found.upper


KINDS = {
    "total in logs": total_in_logs,
    "staggered sizes": staggered_sizes,
    "extra spend": change_in_spend(2),
    "spend cut": change_in_spend(0.5),
    "dip": mended(3, 1, -0.1, 0),
    "early lift": mended(5, 1, 0.1, 10),
    "earlier campaign": mended(18, 7, 0.15, 10),
    "price cut": price_cut,
    "late control": late_control,
    "steady trend": steady_trend,
}


@pytest.mark.study
@pytest.mark.parametrize("kind", KINDS)
def test_the_default_is_right_for_most_seeds(kind):
    assert sum(KINDS[kind](np.random.default_rng(seed)) for seed in range(SEEDS)) >= FEWEST_RIGHT


def test_the_history_is_seldom_doubted_for_nothing():
    assert sum(bool(analysed(*market(np.random.default_rng(seed))).warnings) for seed in range(SEEDS)) <= 2


@pytest.mark.quick_compile
@pytest.mark.parametrize(
    "method",
    [
        jc.CausalImpact(draws=200),
        jc.CausalTransfer(effect=["pre_outcome"], pre_period=30, estimand="att"),
        jc.StaggeredDiD(draws=9),
    ],
    ids=type,
)
def test_a_total_in_logs_follows_each_unit_whether_or_not_the_method_does(method):
    y, on, untreated = unequal_in_logs(np.random.default_rng(0))
    total = analysed(y, on, method, log=True, calibrate=False).verdict.total
    assert total.value == pytest.approx((y - untreated).sum(), abs=0.04 * untreated[on].sum())


def test_names_order_and_seed_change_nothing():
    rng = np.random.default_rng(1)
    y, on = market(rng, 4)
    order = rng.permutation(UNITS)
    first, second = analysed(y + on, on), analysed((y + on)[:, order], on[:, order], seed=5)
    pd.testing.assert_frame_equal(first.to_frame("verdict"), second.to_frame("verdict"), rtol=1e-8)


def test_anticipation_is_reported_apart_and_saved(tmp_path):
    y, on = market(np.random.default_rng(2))
    study = analysed(y + 10 * on - 6 * (on[-1] & ~on & (TIME >= START - 4)), on, anticipation=4)
    early = study.to_frame("anticipation")
    assert early.loc["average", "lower"] < -6 < early.loc["average", "upper"] < 0
    assert early.loc["total", "value"] == pytest.approx(12 * early.loc["average", "value"])
    assert study.verdict.cells == on.sum()
    study.save(tmp_path / "study.jaxcausal")
    assert jc.load(tmp_path / "study.jaxcausal").to_dict() == study.to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anticipation": START}, "leaves no history"),
        ({"anticipation": -1}, "anticipation="),
        ({"ignore": "u00@30..20"}, "runs backwards"),
    ],
)
def test_an_impossible_remedy_is_refused(options, message):
    with pytest.raises(jc.DataError, match=message):
        analysed(*market(np.random.default_rng(0)), **options)


def test_a_range_ignores_its_ends_and_all_between():
    hidden = np.isnan(analysed(*market(np.random.default_rng(0)), ignore=["u01@10..13", "..1"]).data.outcome)
    assert np.array_equal(hidden, (TIME <= 1) | ((TIME >= 10) & (TIME <= 13) & (np.arange(UNITS) == 1)))


def test_the_fall_in_sicily_is_found(data_dir):
    frame = pd.read_csv(data_dir / "statespace" / "sicily.csv").eval("rate = 1e5 * aces / stdpop")
    study = jc.analyze(frame, outcome="rate", time=["year", "month"], start="2005-01")
    assert study.verdict.relative.value == pytest.approx(-0.11, abs=0.035)


@pytest.mark.parametrize("seed", range(12))
def test_every_output_gives_the_verdicts_figures(seed):
    rng = np.random.default_rng(seed)
    y, on = market(rng, rng.integers(1, 5), rng.lognormal(5, 1, UNITS))
    on &= START + rng.choice([0, 6, 12], UNITS) <= TIME
    y = np.where(rng.random(y.shape) < 0.03, np.nan, y * (1 + on * rng.normal(0, 0.03, UNITS)))
    study = analysed(y, on, log=bool(seed % 2))
    verdict, result, text = study.verdict, study.to_dict(), " ".join(study.summary().split())
    parts = {name: getattr(verdict, name) for name in ("average", "total", "relative")}
    assert (verdict.cells, verdict.observed) == (np.sum(on & ~np.isnan(y)), pytest.approx(np.nansum(y[on])))
    assert verdict.total.value == pytest.approx(verdict.cells * verdict.average.value)
    assert verdict.total.value == pytest.approx(verdict.relative.value * verdict.expected)
    assert result["total"]["upper"] == verdict.total.upper
    for name, part in parts.items():
        show = formats.percent if name == "relative" else formats.number
        assert result["verdict"][name] == study.to_frame("verdict").loc[name].to_dict() == vars(part)
        assert f"{show(part.value)} {show(part.lower)} to {show(part.upper)}" in text
        assert part.sign == verdict.average.sign == np.sign(part.value) * (part.p_value < 0.05)
    headline = answer.headline(study)
    assert ["no clear effect", "raised", "lowered"][verdict.average.sign] in headline
    assert (
        f"{formats.percent(verdict.relative.lower)} to {formats.percent(verdict.relative.upper)}" in headline
    )
