"""A panel's weights and clusters in the array layer."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.checks.calibration import placebos
from jaxcausal.core import padding
from jaxcausal.reading.arrays import to_numpy
from tests import support

pytestmark = pytest.mark.quick_compile
KEY, TIMES, UNITS = jax.random.key(0), 14, 21
RNG = np.random.default_rng(0)
ON = np.arange(TIMES)[:, None] >= np.r_[9, 9, 11, 11, [TIMES] * (UNITS - 4)]
OUTCOME = 50 + RNG.normal(size=(TIMES, 1)).cumsum(axis=0) + RNG.normal(size=ON.shape) + ON * np.arange(UNITS)
WEIGHTS = np.r_[2, 1, 1, 3, np.ones(UNITS - 4)]
CLUSTERS = np.r_[0, 0, 1, 1, 2 + np.arange(UNITS - 4) // 2]
plan = jax.jit(placebos.plan, static_argnums=2)


@pytest.mark.study
@pytest.mark.parametrize(
    "method",
    [
        jc.Auto(placebos=1),
        jc.StaggeredDiD(),
        jc.SyntheticDiD(draws=0, weights="time"),
        jc.AugmentedSynth(1.0, draws=0),
        jc.MatrixCompletion(np.inf, draws=0),
        jc.ClassicSynth(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_whole_weight_counts_as_so_many_copies(method):
    copies = np.repeat(np.arange(UNITS), WEIGHTS.astype(int))
    weighted = method.fit(jc.Panel(OUTCOME, ON, weights=0.1 * WEIGHTS), KEY)
    copied = method.fit(jc.Panel(OUTCOME[:, copies], ON[:, copies]), KEY)
    # Matrix completion learns the times' effects from the copies too.
    allowance = 0.1 if isinstance(method, jc.MatrixCompletion) else 1e-6
    np.testing.assert_allclose(weighted.effect.point.value[9:], copied.effect.point.value[9:], atol=allowance)


@given(st.integers(0, 1000))
def test_placebos_treat_whole_clusters_and_as_many_as_really_are(seed):
    labels = np.r_[0, 0, 1, 1, 2 + np.random.default_rng(seed).permutation(UNITS - 4) ** 2 // 40]
    panel = jc.Panel(OUTCOME, ON, clusters=labels)
    found = jax.device_get(plan(panel, ~ON.any(axis=0), 40))
    assert np.sum(found.wanted & ~found.own) > 20
    for source in found.source[found.wanted]:
        chosen = set(labels[source >= 0])
        assert len(chosen) == 2 and (np.isin(labels, list(chosen)) == (source >= 0)).all()
        assert all(len(set(labels[source[labels == x]])) == 1 for x in chosen)


@pytest.mark.study
@pytest.mark.parametrize("errors", ["placebo", "bootstrap", "jackknife"])
def test_copies_in_one_cluster_do_not_shrink_the_errors(errors):
    rng, on = np.random.default_rng(1), (np.arange(8) >= 5)[:, None] & (np.arange(30) < 10)
    outcome, copies = rng.normal(size=on.shape), np.repeat(np.arange(30), 4)
    method = jc.SyntheticDiD(errors=errors, weights="none", draws=400)
    alone = method.fit(jc.Panel(outcome, on), KEY)
    clustered = method.fit(jc.Panel(outcome[:, copies], on[:, copies], clusters=copies), KEY)
    assert clustered.effect.overall.sd == pytest.approx(alone.effect.overall.sd, rel=0.15)


@pytest.mark.study
def test_they_survive_padding_batches_float32_and_derivatives():
    method, panel = jc.Auto(placebos=40), jc.Panel(OUTCOME, ON, weights=WEIGHTS, clusters=CLUSTERS)
    bad = jc.Panel(OUTCOME, ON, weights=WEIGHTS * (np.arange(UNITS) != 5), clusters=CLUSTERS)
    plain, batch = method.fit(panel, KEY), jc.stack([panel, padding.padded(to_numpy(bad), 16, 24)])
    fits = jax.jit(jax.vmap(method.fit, (0, None)))(support.as_float32(batch), KEY)
    support.assert_trees_close(support.member(fits.effect.overall, 0), plain.effect.overall, 1e-2, 1e-3)
    assert (fits.status[1], fits.culprit[1]) == (jc.Status.INVALID_WEIGHT_OR_CLUSTER, 5)

    def estimate(weights):
        return jc.StaggeredDiD().fit(jc.Panel(OUTCOME, ON, weights=weights), KEY).effect.overall.value

    step = 1e-5 * RNG.normal(size=UNITS)
    change = (estimate(WEIGHTS + step) - estimate(WEIGHTS - step)) / 2
    assert jax.grad(estimate)(WEIGHTS) @ step == pytest.approx(float(change), rel=1e-4)
    with pytest.raises(ValueError, match="CausalImpact takes no weights"):
        jc.CausalImpact().fit(panel, KEY)


@pytest.mark.study
def test_did_takes_little_room_for_two_years_of_hours():
    on = (np.arange(17_520) >= 10_000)[:, None] & (np.arange(20) < 5)
    sizes = jax.jit(jc.StaggeredDiD().fit).lower(jc.Panel(1.0 * on, on), KEY).compile().memory_analysis()
    assert sizes.temp_size_in_bytes + sizes.output_size_in_bytes < 5e8
