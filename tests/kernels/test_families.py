"""Families, against SciPy's densities, a dense Laplace approximation and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from jaxcausal import kernels
from jaxcausal.kernels import components as c
from tests.kernels import dense
from tests.transformations import MODES, assert_two_derivatives_match

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
KEY, TIMES = jax.random.key(0), 16
SIZE = np.arange(5.0, 5 + TIMES)
CASES = {
    "poisson": (kernels.Poisson(), "exposure", lambda s, n: stats.poisson(n * np.exp(s))),
    "negative binomial": (
        kernels.NegativeBinomial(0.25),
        "exposure",
        lambda s, n: stats.nbinom(4, 4 / (4 + n * np.exp(s))),
    ),
    "binomial": (kernels.Binomial(), "trials", lambda s, n: stats.binom(np.int64(n), special.expit(s))),
    "t": (kernels.StudentT(5.0, 1.5), None, lambda s, n: stats.t(5, s, 1.5)),
}


def log_density(law, y):
    return law.logpmf(y) if hasattr(law.dist, "logpmf") else law.logpdf(y)


def build(sd=0.2, persistence=0.6, offset=0.1):
    return (c.level(sd) + c.autoregressive([persistence], 0.3)).state_space(
        0.0, offset=jnp.full(TIMES, offset)
    )


def series(name):
    y = CASES[name][2](np.sin(np.arange(TIMES) / 3) - 1, SIZE).rvs(random_state=0) / (4 if name == "t" else 1)
    y[[3, 4]], y[7] = np.nan, 0
    return y[:, None]


def approximation(name, model, y, family=None, **options):
    own, size, _ = CASES[name]
    return kernels.laplace_approximation(model, y, family or own, **({size: SIZE} if size else {}), **options)


@pytest.mark.parametrize("name", CASES)
@given(signal=st.floats(-6, 6), size=st.sampled_from([1.0, 7.0, 40.0, 1e5]), share=st.floats(0.01, 0.99))
def test_the_density_and_moments_are_scipys(name, signal, size, share):
    family, law = CASES[name][0], CASES[name][2](signal, size)
    y, signal, size = (jnp.array(float(x)) for x in (law.ppf(share), signal, size))
    assert family.log_density(y, signal, size) == pytest.approx(log_density(law, y), abs=1e-6)
    np.testing.assert_allclose(family._moments(signal, size), [law.mean(), law.var()])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("size", [9.0, 1e8])
def test_samples_have_the_familys_law(name, size):
    drawn = np.asarray(CASES[name][0].sample(KEY, jnp.full(20_000, 0.3), jnp.full(20_000, size)))
    law = CASES[name][2](0.3, size)
    points = law.ppf([0.02, 0.2, 0.5, 0.8, 0.98])
    np.testing.assert_allclose((drawn[:, None] <= points).mean(axis=0), law.cdf(points), atol=0.012)
    assert name == "t" or np.array_equal(drawn, drawn.round())


def dense_laplace(name, y):
    """Over the first level, which is flat, and every shock; with differences for derivatives."""
    seen, lags = ~np.isnan(y), np.abs(np.subtract.outer(*[np.arange(TIMES)] * 2))
    cov = 0.04 * np.minimum.outer(*[np.arange(TIMES)] * 2) + 0.09 / (1 - 0.36) * 0.6**lags
    loadings = np.column_stack([np.ones(TIMES), np.linalg.cholesky(cov)])[seen]
    prior = np.diag(np.arange(TIMES + 1) > 0).astype(float)

    def each(x, step=0.0):
        return log_density(CASES[name][2](0.1 + loadings @ x + step, SIZE[seen]), y[seen])

    def hessian(x):
        return prior - loadings.T * (each(x, 1e-3) - 2 * each(x) + each(x, -1e-3)) / 1e-6 @ loadings

    def slope(x):
        return prior @ x - (each(x, 1e-5) - each(x, -1e-5)) / 2e-5 @ loadings

    x = optimize.root(slope, np.zeros(TIMES + 1), jac=hessian).x
    value = each(x).sum() - x @ prior @ x / 2 - np.linalg.slogdet(hessian(x))[1] / 2
    return value, 0.1 + loadings @ x


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_mode_equal_a_dense_computation(name):
    y = series(name)
    found, (value, mode) = approximation(name, build(), y), dense_laplace(name, y[:, 0])
    assert found.log_likelihood == pytest.approx(value, abs=1e-5)
    states = dense.posterior(found.model, np.asarray(found.observations))[1]
    np.testing.assert_allclose(0.1 + states.sum(axis=1)[~np.isnan(y[:, 0])], mode, atol=1e-6)


def test_a_users_density_and_float32_give_the_same():
    y = series("poisson")
    expected = approximation("poisson", build(), y).log_likelihood
    own = approximation("poisson", build(), y, lambda y, s: jax.scipy.stats.poisson.logpmf(y, jnp.exp(s)))
    assert own.log_likelihood == pytest.approx(float(expected), abs=1e-8)
    single = approximation("poisson", build(), y.astype(np.float32)).log_likelihood
    assert single.dtype == np.float32 and single == pytest.approx(float(expected), abs=1e-3)


@pytest.mark.parametrize(
    "modes", [MODES[0], *(pytest.param(*x.values, marks=pytest.mark.study) for x in MODES[1:])]
)
@pytest.mark.parametrize("name", ["negative binomial", pytest.param("t", marks=pytest.mark.study)])
def test_two_derivatives_pass_through_the_mode(name, modes):
    y = series(name) + 20 * (np.arange(TIMES) == 9)[:, None]

    @jax.jit
    def moved(step):
        family = jax.tree.map(lambda x: x + step, CASES[name][0])
        return approximation(
            name, build(0.2 + step, 0.6 - step, 3 * step * jnp.arange(TIMES)), y, family
        ).log_likelihood

    assert_two_derivatives_match(moved, modes)


def test_the_corrected_likelihood_equals_quadrature():
    y, grid = np.array([0.0, 1, 0, 0, 3, 0, np.nan, 1, 0, 0]), np.linspace(-14, 8, 1500)
    mass, step = stats.norm.pdf(grid, 0, 1.5 / 0.75**0.5), stats.norm.pdf(grid[:, None], 0.5 * grid, 1.5)
    for count in y:
        mass = (
            step
            @ (mass * (1 if np.isnan(count) else stats.poisson.pmf(count, np.exp(grid))))
            * np.diff(grid)[0]
        )
    exact, model = np.log(mass.sum() * np.diff(grid)[0]), c.autoregressive([0.5], 1.5).state_space(0.0)

    def corrected(key):
        return kernels.laplace_approximation(model, y[:, None], kernels.Poisson(), draws=2000, key=key)

    found = jax.vmap(corrected)(jax.random.split(KEY, 50))
    error = found.log_likelihood.std() / 50**0.5
    assert abs(found.log_likelihood.mean() - exact) < 3 * error and np.median(found.effective_draws) > 500
    plain = kernels.laplace_approximation(model, y[:, None], kernels.Poisson())
    assert abs(plain.log_likelihood - exact) > 6 * error


def test_zeros_beside_huge_counts_have_a_mode_and_impossible_counts_no_likelihood():
    y = np.where(np.arange(TIMES) % 8 < 4, 0.0, 1e9)[:, None]
    found = approximation("poisson", build(2.0), y)
    signal = kernels.kalman_smoother(found.model, found.observations).mean.sum(axis=1) + 0.1
    # With a flat prior on the level, the fitted counts add up to the observed ones.
    assert np.isfinite(found.log_likelihood) and SIZE @ np.exp(signal) == pytest.approx(y.sum(), rel=1e-6)
    for name, wrong in (("poisson", -1), ("poisson", 0.5), ("binomial", 50)):
        y = np.where(np.arange(TIMES)[:, None] == 2, wrong, series(name))
        assert approximation(name, build(), y).log_likelihood == -np.inf
    with pytest.raises(ValueError, match="takes no trials"):
        kernels.laplace_approximation(build(), y, kernels.Poisson(), trials=SIZE)


def test_a_regressor_of_zeros_changes_nothing_in_a_long_series():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(200, 1)), rng.normal(size=(200, 1))
    small, large = (
        kernels.kalman_smoother((c.level(0.1) + c.static_regression(z)).state_space(1.0), y)
        for z in (x, np.hstack([x, 0 * x]))
    )
    assert (
        large.log_likelihood == pytest.approx(float(small.log_likelihood))
        and np.isinf(large.cov[:, 2, 2]).all()
    )
    np.testing.assert_allclose(large.cov[:, :2, :2], small.cov, atol=1e-10)
    np.testing.assert_allclose(large.mean[:, :2], small.mean, atol=1e-10)
