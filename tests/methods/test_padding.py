"""Padding changes no result: each method at a table's size class against the same data unpadded."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.core import padding, registry
from jaxcausal.core.panel import no_gaps
from jaxcausal.reading.arrays import to_numpy
from tests import support

pytestmark = [pytest.mark.slow, pytest.mark.per_release, pytest.mark.quick_compile]
TIMES, UNITS = 27, 9
SPATIAL = {
    "draws": 40,
    "warmup": 10,
    "chains": 1,
    "test_draws": 4,
    "max_treated": 2,
    "require_controls": False,
}
# Name, options and covariates. Those after the first of each name take other branches.
CASES = {name: (name, {}, ()) for name in registry.BUILT_IN} | {
    "auto": ("auto", {}, ("price", "rain", "wind")),
    "impact": ("impact", {"draws": 300}, ("price", "rain", "wind")),
    "arima": ("arima", {"max_order": (1, 1, 0, 0)}, ()),
    "reg-arima": ("reg-arima", {"order": (1, 1, 0), "log": True, "draws": 100}, ("rain",)),
    "imputation": ("imputation", {"estimand": "sate", "draws": 100}, ()),
    "spatial": ("spatial", SPATIAL, ("rain",)),
    "transfer with options": (
        "transfer",
        {"propensity": ["price"], "pre_period": 4, "inference": "bootstrap", "robust": True, "draws": 30},
        ("price",),
    ),
    "matched on predictors": ("classic-synth", {"predictors": ["price", "outcome"], "starts": 8}, ("price",)),
    "blocks held out": ("completion", {"holdout": "blocks", "errors": "bootstrap", "draws": 5}, ()),
}


def random_panel(seed, covariates=(), gaps=True, times=TIMES, units=UNITS):
    rng = np.random.default_rng(seed)
    start, treated = rng.integers(16, 22), rng.choice(units, 2, replace=False)
    treatment = (np.arange(times) >= start)[:, None] & np.isin(np.arange(units), treated)
    outcome = 50 + rng.normal(size=units) + rng.normal(size=(times, 1)).cumsum(axis=0) + 2 * treatment
    outcome += rng.normal(size=outcome.shape)
    outcome[rng.integers(1, 12, 3 * gaps), rng.integers(0, units, 3 * gaps)] = np.nan
    columns = {name: rng.normal(size=(times, units if name == "price" else 1)) for name in covariates}
    return to_numpy(jc.Panel(outcome, treatment, columns))


@pytest.mark.study
@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_a_padded_fit_equals_the_plain_one(case, seed):
    name, options, covariates = CASES[case]
    method, panel = registry.method_class(name)(**options), random_panel(seed, covariates)
    compilation = registry.describe(method).compilation
    padded = padding.to_size_class(panel, compilation.padded_axes(method, panel))
    plain, larger = (to_numpy(method.fit(x, jax.random.key(seed))) for x in (panel, padded))
    assert plain.ok and padded.outcome.shape == (32, 16)
    trimmed = padding.trimmed_fit(method, larger, panel, padded)
    assert jax.tree.map(np.shape, jax.tree.leaves(trimmed)) == jax.tree.map(np.shape, jax.tree.leaves(plain))
    support.assert_trees_close(trimmed, plain, rtol=1e-8, atol=1e-8)


def test_a_stack_of_unequal_panels_gives_each_its_own_calibrated_fit():
    panels = [random_panel(0, ["price"]), random_panel(1, ["price"], times=41, units=5)]
    batch, method, key = jc.stack(panels), jc.Calibrated(jc.RobustSynth()), jax.random.key(0)
    assert batch.outcome.shape == batch.covariates["price"].shape == (2, 41, UNITS)
    found, plain = method.fit(support.member(batch, 1), key), method.fit(panels[1], key)
    assert found.placebos == plain.placebos > 20
    support.assert_trees_close((found.effect.overall, found.df), (plain.effect.overall, plain.df))


def test_a_stack_joins_covariates_of_unlike_shapes_and_refuses_unlike_names():
    one = jc.Panel(np.ones((2, 2)), np.zeros((2, 2)), {"x": [[1], [2]]})
    other = jc.Panel(np.ones((3, 1)), np.zeros((3, 1)), {"x": [[5]]})
    np.testing.assert_array_equal(jc.stack([one, other]).covariates["x"][..., 0], [[1, 2, np.nan], [5, 5, 5]])
    assert jax.jit(lambda x: jc.stack([x, other]))(one).outcome.shape == (2, 3, 2)
    with pytest.raises(ValueError, match=r"Panel 1 has the covariates \[\]"):
        jc.stack([one, jc.Panel(one.outcome, one.treatment)])


@pytest.mark.study
@pytest.mark.parametrize("method", [jc.RobustSynth(), jc.CausalArima((1, 1, 1))])
def test_leaving_out_the_code_for_gaps_changes_nothing_on_complete_data(method):
    method, panel = jc.Calibrated(method), padding.padded(random_panel(0, gaps=False), 32, 16)
    general = method.fit(panel, jax.random.key(0))
    with no_gaps(True):
        support.assert_trees_close(method.fit(panel, jax.random.key(0)).effect, general.effect, 1e-7, 1e-8)


@given(st.integers(1, 10**6))
def test_a_size_class_holds_the_size_with_little_to_spare(size):
    found = padding.size_class(size)
    assert size <= found == padding.size_class(found) <= max(size + 7, 1.125 * size)
