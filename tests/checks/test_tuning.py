import json

import jax
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.checks.calibration import placebos
from jaxcausal.cli import main
from jaxcausal.core.options import with_options
from jaxcausal.core.registry import BUILT_IN, method_class
from tests.support import count_compilations
from tests.tables.helpers import stores

KEY, RANKS = jax.random.key(0), {"rank": [1, 3, 99]}
METHOD = jc.RobustSynth(rank=1, ridge=0.001, rescale=False)
pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]


@pytest.fixture(scope="module")
def panel():
    """Of rank three, with some gaps."""
    rng = np.random.default_rng(0)
    outcome = rng.normal(size=(48, 3)) @ rng.normal(size=(3, 14)) + 0.1 * rng.normal(size=(48, 14))
    outcome[[3, 20], [0, 5]] = np.nan
    return jc.Panel(outcome, (np.arange(48) >= 40)[:, None] & (np.arange(14) == 0))


@pytest.fixture(scope="module")
def tuned(panel):
    return jc.tune(METHOD, panel, RANKS, KEY)


def test_it_finds_the_true_rank_and_names_a_candidate_that_fails(tuned):
    assert (tuned.options, tuned.best.rank, tuned.best.ridge, tuned.best.rescale) == (
        {"rank": 3},
        3,
        0.001,
        False,
    )
    table = tuned.to_frame()
    assert list(table["status"]) == ["ok", "ok", "rank_too_high"]
    assert 0.08 < table["error"][1] < 0.2  # The noise is 0.1.
    assert table["excess"][0] > 5 * table["se"][0]
    assert np.isnan(tuned.errors[2])
    assert len(tuned.plot().axes[0].get_yticks()) == 2


def test_the_errors_are_those_of_plain_fits_to_the_same_placebos(panel, tuned):
    planned = placebos.plan(panel, ~panel.treated.any(axis=0), 40)
    squares = []
    for index in np.random.default_rng(0).permutation(40):
        shown = placebos.altered(panel, jax.tree.map(lambda x, index=index: x[index], planned))
        donors = ~np.isnan(shown.outcome).all(axis=0)
        fits = [with_options(METHOD, {"rank": x, "donors": donors}).fit(shown, KEY).effect for x in (1, 3)]
        squares.append([np.nanmean(fit.point.value[fit.active] ** 2) for fit in fits])
    losses, plain = tuned._race.losses[:2], np.sqrt(squares).T
    np.testing.assert_allclose(losses[0] / losses[1], plain[0] / plain[1], rtol=1e-6)
    assert tuned.to_frame()["se"][0] == pytest.approx(np.diff(losses, axis=0).std(ddof=1) / 40**0.5)
    np.testing.assert_allclose(tuned.errors[:2], losses.mean(axis=1))


def test_no_treated_outcome_is_seen_and_other_numbers_compile_nothing(panel, tuned):
    spoiled = jc.Panel(np.where(panel.treated, 1e6, panel.outcome), panel.treatment)
    with count_compilations() as compiled:
        found = jc.tune(METHOD, spoiled, [{"rank": 2, "ridge": 1}, {"rank": 3}, {"rank": 1}], KEY)
    np.testing.assert_allclose(found.errors[1:], tuned.errors[[1, 0]], rtol=1e-12)
    assert "jit(run_chunk)" not in compiled


def test_clear_losers_are_dropped_early_and_the_best_is_not(panel):
    grid = {"rank": [1, 2, 3, 4], "ridge": [0.001, 1.0, 1000.0]}
    raced, whole = (jc.tune(METHOD, panel, grid, KEY, drop=drop) for drop in (True, False))
    assert raced.options == whole.options
    table = raced.to_frame()
    assert table["placebos"].sum() < 0.6 * whole.to_frame()["placebos"].sum() == 0.6 * 12 * 40
    assert ((table["status"] == "dropped") == (table["placebos"] < 40)).all()


def test_a_wrapped_method_and_options_of_structure_are_tuned_in_float32(panel):
    with jax.enable_x64(False):
        single = jc.Panel(np.asarray(panel.outcome), np.asarray(panel.treatment))
        best = jc.tune(
            jc.Calibrated(METHOD), single, {"rank": [1, 3], "block": [1, 20]}, KEY, placebos=8
        ).best
    assert (type(best), best.rank, best.block) == (jc.Calibrated, 3, 1)


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_methods_options_can_be_changed(name):
    assert with_options(method_class(name)(), {"level": 0.9}).level == 0.9


@pytest.mark.parametrize(
    ("cls", "given", "change"),
    [
        (jc.RobustSynth, {"lasso": True}, {"rank": 12}),
        (jc.RobustSynth, {"rank": 2, "threshold": None}, {"rank": 20}),
        (jc.RobustSynth, {"threshold": "universal"}, {"threshold": 0.5}),
        (jc.CausalArima, {"order": (1, 0, 0), "seasonal": (0, 1, 1, 7)}, {"order": (0, 1, 1)}),
        (jc.CausalArima, {"period": 7}, {"period": 12}),
        (jc.RegArima, {"period": 7}, {"order": (0, 1, 1)}),
        (jc.CausalImpact, {"period": 7, "draws": 50}, {"period": 12}),
        (jc.SpatialImpact, {"period": 7, "graph": [[1]]}, {"period": 4}),
        (jc.CausalTransfer, {"baseline": ["x"], "period": 7}, {"effect": ["x"], "period": 4}),
        (jc.MatrixCompletion, {"holdout": "blocks"}, {"penalty": 0.1}),
        (jc.AugmentedSynth, {}, {"ridge": 0.1}),
        (jc.StaggeredDiD, {"controls": "not-yet"}, {"draws": 50}),
        (jc.Auto, {"placebos": 30}, {"period": 7}),
    ],
)
def test_changed_options_give_what_the_constructor_would(cls, given, change):
    np.testing.assert_equal(
        *(jax.tree.flatten(x) for x in (with_options(cls(**given), change), cls(**given | change)))
    )


def test_a_method_that_was_rebuilt_keeps_its_options_or_is_refused():
    rebuilt = [jax.tree.map(lambda x: x, method) for method in (METHOD, jc.CausalArima(period=7))]
    assert with_options(rebuilt[0], {"ridge": 1.0}).rank == 1
    with pytest.raises(ValueError, match="Make it anew"):
        with_options(rebuilt[1], {"order": (0, 1, 1)})


def test_mistakes_are_named(panel):
    with pytest.raises(ValueError, match="RobustSynth has no option 'rnak'"):
        jc.tune(METHOD, panel, {"rnak": [1]}, KEY)
    with pytest.raises(ValueError, match="rank or threshold, not both"):
        jc.tune(jc.RobustSynth(threshold="universal"), panel, RANKS, KEY)
    with pytest.raises(ValueError, match=r"No candidate could be fitted.*rank is above"):
        jc.tune(METHOD, panel, {"rank": [15]}, KEY)
    with pytest.raises(ValueError, match="No unit is ever treated"):
        jc.tune(METHOD, jc.Panel(panel.outcome, 0 * panel.treatment), RANKS, KEY)


def test_the_command_says_how_to_use_the_best(tmp_path, capsys):
    stores().to_csv(tmp_path / "stores.csv", index=False)
    command = ["tune", str(tmp_path / "stores.csv"), "--method", "synth", "--no-cache", "--set", "rank=1"]
    command += ["--outcome", "sales", "--time", "date", "--unit", "store", "--treatment", "on"]
    assert main([*command, "--grid", "ridge=1000,0.01", "--json", "--out", str(tmp_path)]) == 0
    assert json.loads(capsys.readouterr().out)["best"] == {"ridge": 0.01}
    assert "pass --set ridge=0.01." in (tmp_path / "tune.html").read_text()
    assert main([*command, "--grid", "ridge"]) == 2
    assert "NAME=A,B" in capsys.readouterr().err
