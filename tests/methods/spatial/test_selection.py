"""EMVS on one unit, against the dense Gaussian posterior that it should maximise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxcausal.methods.spatial import selection
from jaxcausal.methods.spatial.selection import Problem, selection_path

pytestmark = pytest.mark.quick_compile

TIMES, SLOTS, PRIOR_SCALE = 60, 8, np.array([1, 0.02, 0.02])


def standardised_walks(seed):
    steps = np.random.default_rng(seed).normal(size=(TIMES, 1 + SLOTS))
    return np.cumsum(steps - steps.mean(axis=0), axis=0)


def search_path(series, available):
    seen, used = np.ones((TIMES, 1), bool), np.ones(1, bool)
    problem = Problem(series[:, :1], seen, series[:, None, 1:], available, used, PRIOR_SCALE, 10.0, 0.1)
    path = selection_path(problem, jnp.array([1e-5, 1e-3, 0.02]), seasons=None, stationary=True)
    return jax.tree.map(lambda leaf: leaf[path.score.argmax()], path)


best_on_path = jax.jit(search_path)


def log_posterior(parameters, values):
    (noise, level, slope), persistence = np.exp(parameters[:3]), parameters[3]
    lags = np.subtract.outer(np.arange(TIMES), np.arange(TIMES))
    earlier = (lags > 0).astype(float)
    through_slope = earlier @ np.tril(persistence ** np.abs(lags))
    cov = 100 + noise * np.eye(TIMES) + level * earlier @ earlier.T
    cov += through_slope * np.r_[1, np.full(TIMES - 1, slope)] @ through_slope.T
    penalty = PRIOR_SCALE @ np.exp(-parameters[:3]) + 10 * persistence**2
    return -(np.linalg.slogdet(cov)[1] + values @ np.linalg.solve(cov, values) + penalty) / 2


@pytest.mark.study
def test_em_climbs_to_the_posterior_mode_and_stops_near_it(monkeypatch):
    walks, none = [standardised_walks(seed) for seed in range(3)], np.zeros(SLOTS, bool)
    stopped = np.array([best_on_path(series, none).score for series in walks])
    monkeypatch.setattr(selection, "_MIN_PASSES", 700)
    monkeypatch.setattr(selection, "_MAX_PASSES", 700)
    limit = jax.jit(lambda series: search_path(series, none).score)
    for series, score in zip(walks, stopped, strict=True):
        bounds = [(-9, 3)] * 3 + [(-1, 1)]
        mode = optimize.minimize(
            lambda x, y=series[:, 0]: -log_posterior(x, y), [-1, 0, -3, 0], bounds=bounds
        )
        np.testing.assert_allclose(limit(series), -mode.fun, atol=1e-3)
        assert -mode.fun - score < 3


def test_unrelated_random_walks_are_not_selected_but_a_related_one_is():
    unrelated = 0
    for seed in range(20):
        series = standardised_walks(seed)
        # JAX reads its argument later and without a copy, so wait for the result before changing it.
        unrelated += int(best_on_path(series, np.ones(SLOTS, bool)).selected.sum())
        series[:, 0] = 0.6 * series[:, 0] + 0.8 * series[:, 1]
        assert best_on_path(series, np.ones(SLOTS, bool)).selected[0]
    assert unrelated <= 2
