"""The paper's equations 17 and 18 at known parameters, where each posterior is a normal."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxcausal.methods.spatial.sampler import Draw, State, Target
from jaxcausal.methods.spatial.trend_test import trend_test
from jaxcausal_kernels.draws.stationary import Stable

pytestmark = pytest.mark.quick_compile

TIMES, START, SETS, DRAWS = 12, 8, 10, 400
PERSISTENCE, SLOPE_MEAN = np.array([[0.5, 0.3], [-0.2, 0.4]]), np.array([0.3, -0.2])
COVS = np.multiply.outer([1, 0.2, 0.05], [[1, 0.5], [0.5, 1.5]])


def levels_and_outcomes(normal):
    """Equations 5 to 7, from the first level and slope and then three shocks a time."""
    (level, slope), rows = normal[:4].reshape(2, 2), []
    for shocks in np.einsum("sij,tsj->tsi", np.linalg.cholesky(COVS), normal[4:].reshape(TIMES, 3, 2)):
        rows.append([level, level + shocks[0]])
        level, slope = level + slope + shocks[1], SLOPE_MEAN + PERSISTENCE @ (slope - SLOPE_MEAN) + shocks[2]
    return np.moveaxis(rows, 1, 0)


def test_distances_and_thresholds_are_those_of_the_dense_gaussian():
    size, rng = 4 + 6 * TIMES, np.random.default_rng(0)
    mean = levels_and_outcomes(np.zeros(size))
    loadings = np.stack([levels_and_outcomes(row) - mean for row in np.eye(size)], axis=-1)
    normals = rng.normal(size=(size, 1 + DRAWS))
    history = loadings[1, :START].reshape(-1, size)
    normals += np.linalg.pinv(history) @ history @ (normals[:, :1] - normals)
    levels, outcomes = np.moveaxis(mean[..., None] + loadings @ normals, -1, 1)

    treated = np.tile(np.arange(TIMES)[:, None] >= START, 2)
    target = Target(*[None] * len(Target._fields))._replace(
        values=outcomes[0], design=np.zeros((TIMES, 2, 1)), initial_var=np.ones(4)
    )
    state = State(None, COVS, Stable(None, None, PERSISTENCE), SLOPE_MEAN, np.zeros(2))
    draws = Draw(jax.tree.map(lambda x: np.stack([x] * DRAWS), state), outcomes[1:], levels[1:])
    run = functools.partial(trend_test, sets=SETS, samples=DRAWS, level=0.95)
    result = jax.jit(run)(target, draws, treated, np.ones_like(treated))

    data_sets = np.concatenate([outcomes[:1], outcomes[1 + DRAWS // SETS // 2 :: DRAWS // SETS]])
    for end, unit in [(START + 1, 0), (TIMES - 1, 1), (TIMES, 0)]:
        known, summed = loadings[1, :end].reshape(-1, size), loadings[0, START:end, unit].sum(axis=0)
        weights = summed @ np.linalg.pinv(known)
        means = data_sets[:, :end].reshape(1 + SETS, -1) @ weights / np.linalg.norm(summed - weights @ known)
        below = stats.norm.cdf(np.linspace(means.min() - 4, means.max() + 4, 2000) - means[:, None])
        excess = below[1:].mean(axis=0) - below[0]
        pairs = (below[1:, None] - below[1:]).max(axis=-1)[~np.eye(SETS, dtype=bool)]
        got = [x[unit, end - 1] for x in (result.increase, result.decrease, result.threshold)]
        np.testing.assert_allclose(got, [excess.max(), -excess.min(), np.quantile(pairs, 0.95)], atol=0.015)
