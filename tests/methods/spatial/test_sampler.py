"""Geweke's (2004) joint-distribution test: redrawing the data between rounds must keep the prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcausal.methods.spatial.sampler import State, Target, Variant, run_round, with_gains
from jaxcausal_kernels.draws.stationary import make_stable

TIMES, ROUNDS = 8, 6000
DF, SCALE = 9.0, np.array([12.0, 3.0, 2.0, 4.0])


def make_target(graph, used, persistence_sd):
    rng, units = np.random.default_rng(0), len(used)
    seen = np.tile(used, (TIMES, 1))
    seen[2, 0] = seen[4] = seen[-1] = False
    selected = (np.array([True, False]) & used[:, None]).ravel()
    design = rng.normal(size=(TIMES, units, 2)) * used[:, None]
    arrays = np.zeros((TIMES, units)), seen, design, selected, 0.5 * selected, graph, used, np.ones(4 * units)
    return Target(*map(jnp.asarray, (*arrays, np.full(4, DF), SCALE, 0.8, 0.4, persistence_sd)))


def simulate(target, state, normal):
    """Data from the paper's equations 5 to 9, with three seasons."""
    shocks = jnp.einsum("sij,tsj->tsi", jnp.linalg.cholesky(state.covs), normal[1:])

    def step(carry, shock):
        level, slope, season, earlier = carry
        moved = state.slope_mean + state.persistence.matrix @ (slope - state.slope_mean) + shock[2]
        return (level + slope + shock[1], moved, shock[3] - season - earlier, season), level + season + shock[
            0
        ]

    series = jax.lax.scan(step, tuple(normal[0]), shocks)[1]
    return series + (target.design * state.shift.reshape(-1, 2)).sum(axis=-1)


def run_joint_chain(target, variant):
    units = len(target.used)
    identities = jnp.tile(jnp.eye(units), (4, 1, 1))

    def step(state, inputs):
        key, normal = inputs
        values = simulate(target, state, normal)
        (state, _), draws = run_round(target._replace(values=values), with_gains(target, state), key, variant)
        return state, (state, values, draws.unpack().counterfactual[-1])

    @jax.jit
    def run(normals):
        persistence = make_stable(jnp.zeros((units, units)), jnp.array(False), target.used.sum())
        start = State(identities, identities, persistence, jnp.zeros(units), jnp.zeros(2 * units))
        return jax.lax.scan(step, start, (jax.random.split(jax.random.key(0), ROUNDS), normals))[1]

    return jax.device_get(run(np.random.default_rng(1).normal(size=(ROUNDS, TIMES + 1, 4, units))))


def assert_mean(draws, expected):
    batches = draws.reshape(40, -1, *draws.shape[1:]).mean(axis=1)
    error = batches.std(axis=0, ddof=1) / 40**0.5
    assert np.all(np.abs(batches.mean(axis=0) - expected) <= 4 * error + 1e-12)


def assert_normal(draws, sd):
    assert_mean(draws, 0)
    assert_mean(draws**2, sd**2)


@pytest.fixture(scope="module")
def joint():
    """Two units linked through a third, which takes the Gibbs route, and one place of padding."""
    graph = np.zeros((4, 4), bool)
    graph[2, :2] = graph[:2, 2] = True
    target = make_target(graph, np.arange(4) < 3, 0.7)
    return target, *run_joint_chain(target, Variant(stationary=True, univariate=False, plug_in=False))


@pytest.mark.study
def test_the_whole_sweep_keeps_the_prior(joint):
    target, states, _, _ = joint
    assert_normal(states.persistence.parameters[:, :3, :3], 0.7)
    assert_mean(states.persistence.reflect, 0.5)
    assert_normal(states.slope_mean[:, :3], 0.4)
    assert_normal((states.shift + target.estimate)[:, target.selected], 0.8**0.5)
    assert not states.shift[:, ~target.selected].any()
    # With a diagonal scale, each diagonal entry is a chi-square with one more degree for each neighbour.
    degrees, scaled = DF + np.array([1, 1, 2]), states.precisions[..., :3, :3] * SCALE[:, None, None]
    assert_mean(scaled, np.diag(degrees))
    assert_mean((np.diagonal(scaled, axis1=2, axis2=3) - degrees) ** 2, 2 * degrees)
    assert_mean(scaled[..., 2, :2] ** 2, DF + 1)
    assert not scaled[..., 0, 1].any()


@pytest.mark.study
def test_imputed_outcomes_have_the_law_of_the_true_ones(joint):
    _, _, values, imputed = joint
    values, imputed = values[..., :3], imputed[..., :3]
    for time, unit in [(2, 0), (4, 1), (7, 2)]:
        for beside in (values[:, 2, 2], values[:, 3, unit], values[:, 6, unit]):
            truth, draw = values[:, time, unit] - beside, imputed[:, time, unit] - beside
            assert_mean(np.abs(truth) - np.abs(draw), 0)
            assert_mean(truth > draw, 0.5)


def test_every_draw_of_the_slope_matrix_is_stable(joint):
    assert np.abs(np.linalg.eigvals(joint[1].persistence.matrix)).max() < 1


@pytest.mark.study
def test_the_univariate_sweep_keeps_its_truncated_normal_prior():
    target = make_target(np.ones((1, 1), bool), np.ones(1, bool), 0.5)
    states = run_joint_chain(target, Variant(stationary=True, univariate=True, plug_in=False))[0]
    assert_normal(states.persistence.matrix, stats.truncnorm(-2, 2, scale=0.5).std())
    assert_mean(states.precisions[..., 0, 0] * SCALE, DF)
