"""Intervals under trends that differ, against their formulas and diff-diff."""

import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.study.trends import event_trends
from tests.tables.test_designs import TIMES, UNIT, analyze, table

pytestmark = [pytest.mark.quick_compile, pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning")]
TIME = np.arange(TIMES)[:, None]


def did(frame, controls="never", **options):
    return analyze(frame, jc.StaggeredDiD(controls), calibrate=False, **options)


@pytest.mark.study
@pytest.mark.parametrize("covariates", [(), ("x",)])
def test_weighted_and_clustered_did_agrees_with_diff_diff(covariates):
    diff_diff = pytest.importorskip("diff_diff")
    starts, rng = np.array([10, 15, TIMES])[UNIT // 2 % 3], np.random.default_rng(1)
    columns = {"w": rng.lognormal(0, 0.7, 48), "x": rng.normal(size=48), "region": UNIT // 2}
    frame = table(
        starts, columns["w"], 0.1 * columns["x"] * TIME, first=(2000 + starts) * (starts < TIMES), **columns
    )
    ours = did(frame, weight="w", cluster="region", covariates=covariates).fit.aggregates["simple"]
    design = diff_diff.SurveyDesign(weights="w", psu="region")
    theirs = diff_diff.CallawaySantAnna().fit(
        frame, "y", "u", "t", "first", list(covariates) or None, survey_design=design
    )
    # diff-diff scales its variance by the clusters over one fewer.
    found = [ours.value, ours.sd * np.sqrt(24 / 23)]
    np.testing.assert_allclose(
        found, [theirs.overall_att, theirs.overall_se], rtol=1e-3 if covariates else 1e-9
    )


def test_the_event_study_is_that_of_staggered_did():
    study = did(table(np.array([10, 15, TIMES])[UNIT % 3]))
    trends, own = event_trends(study.data, 9, not_yet=False), study.to_frame("event_study").loc[-9:-1][::-1]
    np.testing.assert_allclose(trends.values, [study.verdict.average.value, *own["value"]])
    np.testing.assert_allclose(np.linalg.norm(trends.draws, axis=0)[1:], own["sd"], rtol=0.1)


def test_with_little_noise_the_intervals_are_the_identified_sets():
    """The gap's largest earlier step is 20, and its last is 10. The mean of 1 to 8 is 4.5."""
    gap = np.cumsum(np.select([TIME == 5, TIME == 15], [20, 10]), axis=0) * (UNIT < 12)
    study = did(table(effects=900, extra=gap))
    found = study.sensitivity(magnitudes=[0, 2], smoothness=[30])
    intervals, average = found.to_frame().to_numpy(), study.verdict.average
    np.testing.assert_allclose(intervals[0], [average.lower, average.upper])
    np.testing.assert_allclose(intervals[1], 900 + 2 * 20 * 4.5 * np.array([-1, 1]), atol=8)
    bends = 30 * np.mean([k * (k + 1) / 2 for k in range(1, 9)])
    np.testing.assert_allclose(intervals[2], 900 - 10 * 4.5 + bends * np.array([-1, 1]), atol=5)
    assert found.result.breakdown["relative_magnitudes"] == pytest.approx(900 / 90, rel=0.05)


def test_the_breakdown_value_is_where_the_interval_reaches_zero_and_the_report_gives_it(tmp_path):
    study = analyze(table(effects=-8), log=True)
    bounds = study.sensitivity().result.breakdown
    at = study.sensitivity(magnitudes=bounds["relative_magnitudes"], smoothness=bounds["smoothness"])
    np.testing.assert_allclose(at.to_frame()["upper"], 0, atol=1e-3)
    assert len(at.plot().axes) == 2
    study.report(tmp_path / "report.html")
    assert "stays clear unless" in (tmp_path / "report.html").read_text()


def test_a_straight_drift_is_no_effect_under_smoothness():
    study = did(table(effects=0, extra=0.5 * TIME * (UNIT < 12)))
    assert study.verdict.average.sign == 1 and study.sensitivity().result.breakdown["smoothness"] == 0
    with pytest.raises(jc.DataError, match="at least 0"):
        study.sensitivity(magnitudes=[-1])
    with pytest.raises(jc.DataError, match="needs controls"):
        event_trends(analyze(table(0 * UNIT + 16)).data, 5, not_yet=True)
