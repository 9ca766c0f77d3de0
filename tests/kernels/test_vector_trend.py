import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcausal.kernels import StateSpace, kalman_smoother
from jaxcausal_kernels.statespace import components
from jaxcausal_kernels.structured import vector_trend as trend
from jaxcausal_kernels.structured import vector_trend_moments as moments

pytestmark = pytest.mark.quick_compile

TIMES, SERIES = 12, 2


def example(seasons):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(4 if seasons else 3, SERIES, 2 * SERIES))
    model = trend.VectorTrend(
        jnp.array([[0.5, 0.4], [-0.2, 0.3]]),
        jnp.array([0.3, -0.1]),
        jnp.asarray(roots @ roots.swapaxes(1, 2) / 4),
        jnp.asarray(rng.uniform(1, 3, SERIES * (seasons + 1 if seasons else 2))),
    )
    values = rng.normal(size=(TIMES, SERIES))
    values[2, 0] = values[5] = values[7, 1] = values[-2:] = np.nan
    return model, values


def general(model, seasons):
    """The same model for the general engine, from the components of one series."""
    one = components.local_linear_trend()
    one = one + components.dummy_seasons(seasons) if seasons else one
    transition = np.kron(one.transition, np.eye(SERIES))
    transition[SERIES : 2 * SERIES, SERIES : 2 * SERIES] = model.persistence
    shocks = jax.scipy.linalg.block_diag(*model.covs[1:])
    return StateSpace(
        transition=transition,
        design=np.kron(one.loadings, np.eye(SERIES)),
        state_cov=np.pad(shocks, (0, len(transition) - len(shocks))),
        observation_cov=model.covs[0],
        state_offset=np.pad(model.drift, (SERIES, len(transition) - 2 * SERIES)),
        initial_cov=np.diag(model.initial_var),
    )


def linear_map(model, values):
    """A draw is linear in its normals: its value at zero, and its loading on each of them."""
    sizes = len(model.initial_var), TIMES * len(model.covs) * SERIES

    def draw(normal):
        gains = trend.filter_gains(model, ~jnp.isnan(values))
        rest = normal[sizes[0] :].reshape(TIMES, -1, SERIES)
        return trend.draw_path(model, gains, jnp.nan_to_num(values), normal[: sizes[0]], rest)

    compiled = jax.jit(draw)
    paths = [compiled(normal) for normal in np.eye(sum(sizes) + 1, sum(sizes), -1)]
    paths = jax.tree.map(lambda *leaves: np.stack(leaves), *paths)
    return jax.tree.map(lambda x: x[0], paths), jax.tree.map(lambda x: x[1:] - x[0], paths)


@pytest.mark.parametrize("seasons", [None, 2, 4])
@pytest.mark.study
def test_draws_have_the_law_that_the_general_smoother_gives(seasons):
    model, values = example(seasons)
    dense = general(model, seasons)
    smoothed = kalman_smoother(dense, values)
    mean, loadings = linear_map(model, values)
    both = np.concatenate([loadings.level, loadings.slope], axis=-1)
    kept = slice(2 * SERIES)
    np.testing.assert_allclose(np.hstack([mean.level, mean.slope]), smoothed.mean[:, kept], atol=1e-9)
    np.testing.assert_allclose(mean.signal, smoothed.mean @ dense.design.T, atol=1e-9)
    np.testing.assert_allclose(np.einsum("nti,ntj->tij", both, both), smoothed.cov[:, kept, kept], atol=1e-9)
    lagged = np.einsum("nti,ntj->tij", both[:, 1:], both[:, :-1])
    np.testing.assert_allclose(lagged, smoothed.lag_cov[:, kept, kept], atol=1e-9)
    seen = ~np.isnan(values)
    np.testing.assert_allclose((mean.signal + mean.disturbances[:, 0])[seen], values[seen], atol=1e-9)
    np.testing.assert_allclose((loadings.signal + loadings.disturbances[:, :, 0])[:, seen], 0, atol=1e-9)


def test_expected_moments_are_those_of_the_draws():
    model, values = example(4)
    informed = moments.informed_times(~jnp.isnan(values), 4)
    assert informed.sum(axis=0).tolist() == [9, 9, 9, 9]

    @jax.jit
    def expect(model):
        gains = trend.filter_gains(model, ~jnp.isnan(values))
        pushes = trend.drift_pushes(model, jnp.zeros((TIMES, 3, SERIES)))
        innovation, predicted = trend.innovations(
            model, gains, jnp.nan_to_num(values)[..., None], None, pushes
        )
        return moments.expected_moments(model, gains, innovation[..., 0], predicted[:, SERIES:, 0], informed)

    paths = jax.tree.map(lambda mean, rest: np.concatenate([mean[None], rest]), *linear_map(model, values))
    shocks, slope = paths.disturbances * informed[..., None], paths.slope * informed[:, 2, None]
    got = expect(model)
    np.testing.assert_allclose(got.disturbances, np.einsum("ntsi,ntsj->sij", shocks, shocks), atol=1e-8)
    np.testing.assert_allclose(got.slopes, np.einsum("nti,ntj->ij", slope, slope), atol=1e-8)
    np.testing.assert_allclose(
        got.shock_by_slope, np.einsum("nti,ntj->ij", shocks[:, :, 2], slope), atol=1e-8
    )


def test_level_sums_use_the_data_up_to_each_time():
    model, values = example(4)
    model = model._replace(drift=jnp.zeros(SERIES))
    counted = np.zeros((TIMES, SERIES), bool)
    counted[3:6, 0] = counted[4:9, 1] = counted[8, 0] = True
    states = len(model.initial_var)

    @jax.jit
    def run(model):
        gains = trend.filter_gains(model, ~jnp.isnan(values))

        def step(sums, inputs):
            sums = moments.add_to_level_sums(model, gains, sums, *inputs)
            return sums, (sums.mean[:, 0], sums.var)

        start = moments.LevelSums(*map(jnp.zeros, [(states, 1), (SERIES, 1), SERIES, (SERIES, states)]))
        return jax.lax.scan(step, start, (jnp.arange(TIMES), jnp.nan_to_num(values)[..., None], counted))[1]

    means, variances = run(model)
    for last in (4, 8):
        mean, loadings = linear_map(model, np.where(np.arange(TIMES)[:, None] <= last, values, np.nan))
        summed = (counted & (np.arange(TIMES)[:, None] <= last)).astype(float)
        np.testing.assert_allclose(means[last], (mean.level * summed).sum(axis=0), atol=1e-9)
        expected = np.square((loadings.level * summed).sum(axis=1)).sum(axis=0)
        np.testing.assert_allclose(variances[last], expected, atol=1e-9)
