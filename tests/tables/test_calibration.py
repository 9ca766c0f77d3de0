"""One verdict, from the calibrated interval where there is one."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.report import formats
from tests import support
from tests.tables import studies
from tests.tables.helpers import COLUMNS, DAYS, START, stores

pytestmark = [
    pytest.mark.slow,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]
PANEL = COLUMNS | {"treatment": "on"}
METHOD = jc.StaggeredDiD(draws=9)


def words(study):
    return " ".join(study.summary().split())


def span(estimate):
    return f"{formats.number(float(estimate.lower))} to {formats.number(float(estimate.upper))}"


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxcausal.cli.cache.use_cache", lambda **_: None)

    def run(frame, line):
        frame.to_csv(tmp_path / "data.csv", index=False)
        columns = [f"--{name}={column}" for name, column in PANEL.items()]
        name, *rest = line.split()
        code = main([name, str(tmp_path / "data.csv"), *columns, *rest])
        return code, *capsys.readouterr()

    return run


def test_a_named_method_keeps_its_results_and_gains_a_calibrated_verdict(tmp_path):
    study, plain = (jc.analyze(stores(), METHOD, **PANEL, calibrate=x) for x in (None, False))
    result, own = study.to_dict(), plain.to_dict()
    assert result.pop("total")["upper"] > own.pop("total")["upper"]
    assert [x.pop("verdict")["interval"] for x in (result, own)] == ["calibrated", "model"]
    assert result.pop("intervals") == own.pop("intervals") | {"verdict": "calibrated"}
    assert result["tables"].pop("verdict") != own["tables"].pop("verdict")
    assert plain.calibrated is None and own.pop("calibrated") is None
    assert result.pop("calibrated")["overall"]["upper"] == study.calibrated.overall.upper and result == own

    text = words(study)
    assert text.count("statistically significant") == 1
    assert (
        text.index(span(study.calibrated.overall))
        < text.index("model's own")
        < text.index(span(study.fit.effect.overall))
    )
    assert "not calibrated: calibration was switched off" in words(plain)

    study.save(tmp_path / "study")
    with support.count_compilations() as compiled:
        loaded = jc.load(tmp_path / "study")
        assert loaded.to_dict() == study.to_dict() and compiled == []
    loaded.report(tmp_path / "report.html")
    assert span(study.calibrated.overall) in (tmp_path / "report.html").read_text()
    assert "calibrated 95% interval" in study.plot().axes[1].get_title("left")


def test_the_wrapper_is_a_method_like_any_other(tmp_path):
    method = jc.ClassicSynth(placebos=0, donors=np.arange(10) < 9)
    study, named = (jc.analyze(stores(), x, **PANEL) for x in (jc.Calibrated(method), method))
    support.assert_trees_close(
        (study.fit.effect, study.calibrated), (named.calibrated,) * 2, rtol=1e-6, atol=1e-6
    )
    assert len(study.to_frame("weights")) == 8 and "Jarrow" not in study.to_frame("weights").index
    study.save(tmp_path / "study")
    loaded = jc.load(tmp_path / "study")
    assert isinstance(loaded.method, jc.Calibrated) and loaded.to_dict() == study.to_dict()
    loaded.report(tmp_path / "report.html")
    assert "<h1>Synthetic control, calibrated" in (tmp_path / "report.html").read_text()


def test_slow_samplers_and_old_files_say_how_to_get_it():
    old = studies.saved("spatial")
    assert old.calibrated is None and "Run the analysis again" in words(old)
    fresh = jc.Study(fit=old.fit, method=old.method, data=old.data, seed=0)
    assert fresh.calibrated is None and "calibrate=True (--calibrate)" in words(fresh)


def test_with_no_method_named_it_is_auto_and_says_what_it_used(command):
    study = jc.analyze(stores(), **PANEL)
    assert isinstance(study.method, jc.Auto) and study.calibrated is study.fit.effect
    assert study.calibrated.overall.lower < 10 < study.calibrated.overall.upper
    assert "9 controls and its own history" in words(study) and "model's own" not in words(study)
    assert study.to_frame("blend")["weight"].sum() == pytest.approx(1)
    code, out, _ = command(stores(), "estimate --json")
    assert code == 0 and json.loads(out) == study.to_dict()


@pytest.mark.study
def test_plan_and_the_checks_default_to_auto(command):
    options = {"treated": "Bath", "effects": [0.2], "durations": [5], "starts": 3}
    assert jc.plan(stores(treated=0), **COLUMNS, **options).result.power.item() == 1
    code, out, _ = command(stores(), "placebo --json")
    assert code == 0 and json.loads(out)["p_value"] == pytest.approx(0.1)


def test_too_few_placebos_are_said():
    early = COLUMNS | {"treated": "Aberdeen", "start": DAYS[3]}
    with pytest.warns(
        jc.StudyWarning, match="unbounded: the data allow 9 placebos, too few for a 95% interval"
    ):
        study = jc.analyze(stores(), **early)
    assert study.calibrated is None and "significant" not in words(study)
    named = jc.analyze(stores(), METHOD, **early)
    assert named.calibrated is None and "not calibrated: the data allow 9 placebos" in words(named)


def unlike_stores():
    frame = stores(treated=2)
    return frame.assign(sales=frame["sales"] * np.where(frame["store"] == "Aberdeen", 4, 1))


def test_causal_transfer_says_what_prevents_its_default_adjustment(command):
    frame, line = unlike_stores(), "estimate --method transfer --set inference=mle --no-calibrate"
    always = frame.assign(on=frame["on"].mask(frame["store"] == "Derby", 1))
    late = always[(always["store"] != "Derby") | (always["date"] > START)]
    for data in (always, late):
        code, _, said = command(data, line)
        assert code == 0 and "cannot adjust for earlier outcomes" in said and "--exclude Derby" in said
    code, _, said = command(always, f"{line} --set pre_period=15")
    assert code == 2 and "pre-period of unit 'Derby'" in said


def test_causal_transfer_has_a_verdict_in_per_cent_of_the_treated_units():
    frame = unlike_stores()
    frame = frame.assign(on=frame["on"] * (frame["store"] == "Aberdeen"))
    study = jc.analyze(frame, jc.CausalTransfer(pre_period=15, inference="mle"), **PANEL, calibrate=False)
    effect = study.fit.effect
    own = (effect.observed - effect.point.value)[30:].mean()
    assert study.verdict.relative.value == pytest.approx(effect.overall.value / own)
    assert study.verdict.relative.value != pytest.approx(effect.relative.value[-1], rel=0.1)


def test_a_method_that_shrinks_the_effect_is_judged_by_its_plain_gaps():
    study = jc.analyze(stores(), jc.CausalTransfer(pre_period=15, inference="mle"), **PANEL)
    effect, found = study.fit.effect, study.calibrated.point
    distance = np.abs(effect.observed - effect.counterfactual - effect.point.value)[30:]
    assert distance.max() > 0 and ((found.upper - found.value)[30:] > 1.96 * distance).all()


def test_a_studys_power_is_that_of_the_interval_that_its_verdict_has():
    options = {"effects": [0.02], "durations": [3], "starts": 4}
    history = stores(treated=0)[lambda x: x["date"] < START]
    planned = jc.plan(history, jc.Calibrated(METHOD), **COLUMNS, candidates=["Aberdeen"], **options)
    calibrated, own = (
        jc.analyze(stores(), METHOD, **PANEL, calibrate=x).power(**options) for x in (None, False)
    )
    assert calibrated.result.minimum_detectable == pytest.approx(planned.result.minimum_detectable)
    assert calibrated.result.minimum_detectable != pytest.approx(own.result.minimum_detectable)


def test_units_and_files_have_calibrated_intervals_and_say_so(command, tmp_path):
    assert command(stores(treated=4), f"estimate --method did --set draws=9 --out {tmp_path / 'out'}")[0] == 0
    study = jc.load(tmp_path / "out" / "study.jaxcausal")
    files = {
        x: pd.read_csv(tmp_path / "out" / f"{x}.csv", index_col=0) for x in ("verdict", "units", "summary")
    }
    assert [x["interval"].iloc[0] for x in files.values()] == ["calibrated", "calibrated", "model"]
    assert files["verdict"].at["total", "p_value"] == pytest.approx(study.verdict.total.p_value)
    expected = jc.Calibrated(study.method).fit(study.panel, jax.random.key(0)).unit_effects.upper[:4]
    np.testing.assert_allclose(files["units"]["upper"], expected, rtol=1e-6)
