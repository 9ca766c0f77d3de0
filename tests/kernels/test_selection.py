import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxcausal_kernels import loops
from jaxcausal_kernels.draws.selection import Pivots, Precisions, choose, gibbs_sweep
from jaxcausal_kernels.platforms import assumed_platform

SWEEPS = 40_000


@jax.jit
def run(design, y, slab, log_odds):
    both, count = jnp.stack([design.T @ design + slab, slab]), len(slab)
    precisions = Precisions(lambda j: both[:, j], jnp.diagonal(both, axis1=1, axis2=2), design.T @ y)
    uniforms = jax.random.uniform(jax.random.key(0), (SWEEPS, count + 2), jnp.float32, 1e-7)
    normals = jax.random.normal(jax.random.key(1), (SWEEPS, count), jnp.float32)

    def step(carry, noise):
        included, coefficients, room = gibbs_sweep(carry[0], precisions, log_odds, *noise, carry[1])
        return (included, room), (included, coefficients)

    return loops.scan(step, (log_odds == jnp.inf, Pivots.room(count, slab.dtype)), (uniforms, normals))[1]


def enumerate_models(design, y, slab, probability):
    """Every subset's posterior probability, and the coefficients' first two moments."""
    subsets = np.array(list(itertools.product([False, True], repeat=len(slab))))
    weights, means, seconds = [], [], []
    for subset in subsets:
        cov = np.zeros_like(slab)
        cov[np.ix_(subset, subset)] = np.linalg.inv(slab[np.ix_(subset, subset)])
        total = design @ cov @ design.T + np.eye(len(y))
        gain = cov @ design.T @ np.linalg.inv(total)
        weights.append(
            stats.multivariate_normal(cov=total).pdf(y)
            * np.where(subset, probability, 1 - probability).prod()
        )
        means.append(gain @ y)
        seconds.append(cov - gain @ design @ cov + np.outer(means[-1], means[-1]))
    weights = np.array(weights) / np.sum(weights)
    return weights, weights @ means, np.tensordot(weights, seconds, 1)


def test_draws_match_an_enumeration_of_all_models():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(15, 5)) + rng.normal(size=(15, 1))
    y = design @ [0.5, 0.4, 0, 0.3, 0] + rng.normal(size=15)
    slab, probability = np.eye(5) + 0.5, np.array([0.3, 0.5, 0.6, 1.0, 0.0])
    included, coefficients = map(np.asarray, run(design, y, slab, special.logit(probability)))
    weights, mean, second = enumerate_models(design, y, slab, probability)
    frequencies = np.bincount(included @ 2 ** np.arange(4, -1, -1), minlength=32) / SWEEPS
    np.testing.assert_allclose(frequencies, weights, atol=0.008)
    np.testing.assert_allclose(coefficients.mean(axis=0), mean, atol=0.006)
    np.testing.assert_allclose(coefficients.T @ coefficients / SWEEPS, second, atol=0.006)


@pytest.mark.study
def test_an_accelerators_fixed_passes_make_the_same_draws():
    rng = np.random.default_rng(2)
    design, log_odds = rng.normal(size=(12, 5)), np.array([0, np.inf, -1, 1, -np.inf])
    arguments = design, design[:, 0] + rng.normal(size=12), np.eye(5) + 0.2, log_odds
    with assumed_platform("gpu"):
        found = run(*arguments)
    for ours, expected in zip(found, run(*arguments), strict=True):
        np.testing.assert_allclose(ours[:2000], expected[:2000], atol=1e-9)


def test_the_chain_passes_freely_between_copies_of_a_column():
    rng = np.random.default_rng(2)
    design = rng.normal(size=(15, 5))
    design[:, 1] = design[:, 0]
    included = np.asarray(run(design, 5 * design[:, 0], 0.01 * np.eye(5), np.full(5, -12.0))[0])
    assert abs(included[:, 0].mean() - 0.5) < 0.02
    assert np.mean(included[1:, 0] != included[:-1, 0]) > 0.45


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_choice_follows_the_weights_and_none_is_made_without_any(backend):
    weights, uniforms = jnp.array([0, 1, 0, 3, 0], jnp.float32), (jnp.arange(8, dtype=jnp.float32) + 0.5) / 8
    with assumed_platform(backend):
        np.testing.assert_array_equal(jax.vmap(choose, (None, 0))(weights, uniforms), [1] * 2 + [3] * 6)
        assert choose(0 * weights, uniforms[0]) == 5
