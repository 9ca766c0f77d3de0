"""`analyze` against the array layer, and the questions that a study answers."""

import dataclasses
import types

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.reading.arrays import raise_for_status
from jaxcausal.tables import DataError, FitError, StudyWarning
from tests.support import assert_trees_close
from tests.tables.helpers import COLUMNS, DAYS, START, STORES, stores
from tests.tables.studies import fitted, saved

pytestmark = pytest.mark.quick_compile


def test_a_study_holds_the_array_layers_fit_in_float64_whatever_the_users_setting():
    frame = stores()
    outcome, treatment = (frame.pivot(index="date", columns="store", values=name) for name in ("sales", "on"))
    expected = jc.RobustSynth().fit(jc.Panel(outcome.to_numpy(), treatment.to_numpy()), jax.random.key(0))
    with jax.enable_x64(False):
        study = jc.analyze(frame, jc.RobustSynth(), **COLUMNS, treated="aberdeen", start="31 Jan 2024")
        assert not jax.config.jax_enable_x64
        assert study.fit.effect.overall.value.dtype == study.panel.outcome.dtype == np.float64
    assert_trees_close(study.fit.effect, expected.effect)
    assert study.fit.ok and list(study.times) == list(DAYS) and study.units == tuple(STORES)
    assert study.to_frame("weights")["weight"]["Hull"] == pytest.approx(expected.weights[0, 7])
    assert study.fit.effect.overall.lower < 10 < study.fit.effect.overall.upper


def test_notices_are_warnings_and_a_bad_status_names_its_unit():
    frame = stores().drop(index=5)
    frame.loc[frame["store"] == "Derby", "sales"] = np.nan
    with (
        pytest.warns(StudyWarning) as caught,
        pytest.raises(DataError, match="Unit 'Derby' is a donor with no"),
    ):
        jc.analyze(frame, jc.RobustSynth(), **COLUMNS, treatment="on")
    assert "1 absent row" in str(caught[0].message) and caught[0].filename == __file__


def test_statuses_become_errors_with_labels():
    data = saved("transfer").data
    gappy = np.broadcast_to(data.covariates["area"], data.outcome.shape).copy()
    gappy[3, 1] = np.nan
    data = dataclasses.replace(data, covariates=data.covariates | {"area": gappy})
    for status, culprit, error, message in (
        (jc.Status.NOT_CONVERGED, -1, FitError, "did not converge"),
        (jc.Status.COLLINEAR_COVARIATE, 1, DataError, "Covariate 'size=large' is collinear"),
        (jc.Status.MISSING_COVARIATE, 0, DataError, "'area'.*2024-01-04 for unit 'Bath'"),
        (jc.Status.TOO_FEW_UNITS, 2, DataError, "time '2024-01-03'"),
    ):
        with pytest.raises(error, match=message):
            raise_for_status(types.SimpleNamespace(status=status, culprit=culprit), data)


def test_misuse_is_explained():
    with pytest.raises(TypeError, match="method object"):
        jc.analyze(stores(), jc.RobustSynth, **COLUMNS, treatment="on")
    with pytest.raises(DataError, match="when treatment begins"):
        jc.analyze(stores(), jc.RobustSynth(), **COLUMNS)
    with pytest.raises(ValueError, match="Use CausalTransfer"):
        saved("synth").forecast(3)
    with pytest.raises(ValueError, match="'weights'"):
        saved("synth").to_frame("weight")


def test_one_series_needs_only_a_start():
    study = fitted("arima")
    assert study.to_frame().index[study.fit.effect.active][0] == START
    assert study.fit.effect.overall.value == pytest.approx(10, abs=1)
    assert study.to_frame("coefficients")["value"]["nearby"] == pytest.approx(1, abs=0.05)
    assert study.to_frame("candidates").index[0] == study.to_frame("models")["model"].item()


@pytest.mark.study
def test_groups_new_units_and_forecasts_by_label_also_after_loading(tmp_path):
    study = fitted("transfer")
    study.save(tmp_path / "study")
    loaded = jc.load(tmp_path / "study")
    assert loaded.summary() == study.summary() and loaded.to_dict() == study.to_dict()
    assert_trees_close(loaded.fit, study.fit, rtol=0, atol=0)

    with jax.enable_x64(False):
        groups, future = loaded.effects_by("size"), loaded.forecast(3)
    pd.testing.assert_frame_equal(future, study.forecast(3))
    assert list(future.index) == list(pd.date_range("2024-02-10", periods=3))
    np.testing.assert_allclose(future["point"], 15, atol=1.5)
    np.testing.assert_allclose(groups["value"][["compact", "large"]], [10, 20], atol=0.5)
    large = groups["value"]["large"]
    assert loaded.effects_by({"two": ["bath", "Derby"]})["value"].item() == pytest.approx(large)
    assert loaded.cate({"size": "Large"})["average"].iloc[-1] == pytest.approx(large)
    difference = loaded.group_difference("size", "large", "compact")["average"].iloc[-1]
    assert difference == pytest.approx(large - groups["value"]["compact"])
    forecast_line = loaded.plot("forecast", steps=3).axes[0].lines[1]
    np.testing.assert_array_equal(forecast_line.get_ydata(), future["point"])

    with pytest.warns(StudyWarning, match="'area' is not an effect covariate"):
        loaded.effects_by("area")
    with pytest.raises(DataError, match=r"no level 'larg'. Did you mean 'large'"):
        loaded.cate({"size": "larg"})
