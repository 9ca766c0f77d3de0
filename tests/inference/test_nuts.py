import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import initialize_model
from scipy import special, stats

from jaxcausal.inference.distribution import LinearGaussian
from jaxcausal.inference.nuts import fit_nuts, sample_nuts
from jaxcausal.kernels import components
from tests import support
from tests.kernels import dense

pytestmark = [pytest.mark.study, pytest.mark.nuts]

TIMES = 25
SERIES = np.random.default_rng(0).normal(size=(2, TIMES, 1)) + np.linspace(0, 3, TIMES)[:, None]
SERIES[:, 4] = np.nan
PRIORS = {"level_sd": dist.HalfNormal(1.0), "noise_sd": dist.LogNormal(0.0, 1.0)}


def local_level(params):
    return components.level(params["level_sd"]).state_space(params["noise_sd"], initial_sd=2.0)


def fit(y, key):
    start = {"level_sd": 0.0, "noise_sd": 1.0}  # On the edge of the support, as estimates often are.
    return fit_nuts(
        local_level, start, y, PRIORS, key, scale={"level_sd": 0.2}, chains=2, draws=1500, warmup=300
    )


def quadrature(y):
    """Posterior means of both standard deviations, and the mean and s.d. of the first level."""
    level_sd, noise_sd = (
        x.ravel() for x in np.meshgrid(np.arange(0.015, 2, 0.03), np.arange(0.1, 2.2, 0.04))
    )
    (seen,) = np.nonzero(~np.isnan(y))
    cov = 4 + level_sd[:, None, None] ** 2 * np.minimum.outer(seen, seen)
    cov += noise_sd[:, None, None] ** 2 * np.eye(len(seen))
    precision = np.linalg.inv(cov)
    log_density = -(np.linalg.slogdet(cov)[1] + precision @ y[seen] @ y[seen]) / 2
    weights = special.softmax(log_density + stats.norm.logpdf(level_sd) + stats.lognorm(1).logpdf(noise_sd))
    mean, variance = 4 * (precision @ y[seen]).sum(axis=1), 4 - 16 * precision.sum(axis=(1, 2))
    return weights @ np.column_stack([level_sd, noise_sd, mean]), np.sqrt(
        weights @ (variance + mean**2) - (weights @ mean) ** 2
    )


def test_vmapped_float32_fits_match_quadrature():
    fits = jax.jit(jax.vmap(fit))(SERIES.astype(np.float32), jax.random.split(jax.random.key(0)))
    assert fits.states.shape == (2, 2, 1500, TIMES, 1)
    assert fits.states.dtype == fits.posterior["level_sd"].dtype == np.float32
    assert np.all(fits.diagnostics.max_r_hat < 1.02)
    assert np.all(fits.diagnostics.min_ess > 400)
    for i, y in enumerate(SERIES):
        means, first_sd = quadrature(y[:, 0])
        first = fits.states[i, ..., 0, 0]
        found = [fits.posterior["level_sd"][i].mean(), fits.posterior["noise_sd"][i].mean(), first.mean()]
        np.testing.assert_allclose(found, means, atol=0.035)
        np.testing.assert_allclose(first.std(), first_sd, rtol=0.06)


def test_without_data_each_kind_of_support_returns_its_prior():
    priors = {
        "real": dist.Normal(jnp.array([100.0, -3.0]), 2.0),
        "interval": dist.Beta(2.0, 5.0),
        "above": dist.TruncatedNormal(1.0, 1.0, low=1.0),
        "simplex": dist.Dirichlet(jnp.array([2.0, 3.0, 5.0])),
    }
    start = {"real": np.array([99.0, 0.0]), "interval": 1.0, "above": 0.0, "simplex": np.ones(3) / 3}
    run = jax.jit(
        lambda priors: sample_nuts(
            lambda _: jnp.zeros(()),
            start,
            priors,
            jax.random.key(0),
            scale={"above": 0.5},
            chains=2,
            draws=3000,
        )
    )
    posterior, diagnostics = run(priors)
    assert diagnostics.divergences == 0
    laws = {
        "real": stats.norm(100, 2),
        "interval": stats.beta(2, 5),
        "above": stats.halfnorm(1),
        "simplex": stats.beta(2, 8),
    }
    for name, law in laws.items():
        assert stats.kstest(posterior[name].reshape(6000, -1)[:, 0], law.cdf).statistic < 0.035
    with support.count_compilations() as compiled:
        run(priors | {"above": dist.TruncatedNormal(1.0, 3.0, low=1.0)})
    assert compiled == []


def test_a_cliff_is_reported_as_divergences():
    def cliff(params):
        return jnp.where(params["x"] > 0.5, -1e5, 0.0)

    found = sample_nuts(
        cliff, {"x": 0.0}, {"x": dist.Normal()}, jax.random.key(0), chains=1, draws=100, warmup=10
    )
    assert found.diagnostics.divergences > 0


def test_it_lowers_for_accelerators():
    support.assert_accelerator_ready(
        lambda y, key: fit(y, key).states, SERIES[0].astype(np.float32), jax.random.key(0)
    )


@pytest.mark.parametrize(
    ("priors", "options", "message"),
    [
        ({"y": dist.Normal()}, {}, "must match"),
        ({"x": 1.0}, {}, "continuous NumPyro"),
        ({"x": dist.Poisson(1.0)}, {}, "continuous NumPyro"),
        ({"x": dist.Normal(np.zeros(3))}, {}, "has shape"),
        ({"x": dist.Normal()}, {"scale": {"y": 1.0}}, "scale names"),
        ({"x": dist.Normal()}, {"draws": 2}, "draws must be"),
    ],
)
def test_bad_arguments_are_refused(priors, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample_nuts(lambda params: -params["x"], {"x": 0.0}, priors, jax.random.key(0), **options)


def test_numpyro_loads_only_when_a_sampler_needs_it():
    program = (
        "import sys, jax, jaxcausal as jc, jaxcausal.inference.nuts;"
        "panel = jc.Panel(jax.numpy.ones((9, 2)), jax.numpy.ones((9, 2)));"
        "jax.eval_shape(jc.CausalImpact().fit, panel, jax.random.key(0));"
        "assert not {'numpyro', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_distribution_in_a_numpyro_model_has_the_dense_density():
    def model(y):
        params = {name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}
        numpyro.sample("y", LinearGaussian(local_level(params), TIMES, validate_args=True), obs=y)

    potential = initialize_model(
        jax.random.key(0), model, model_args=(SERIES[0],), validate_grad=False
    ).potential_fn
    found = jax.jit(potential)({"level_sd": np.log(0.5), "noise_sd": 0.0})
    expected = dense.posterior(local_level({"level_sd": 0.5, "noise_sd": 1.0}), SERIES[0])[0]
    np.testing.assert_allclose(-found, expected + np.log(0.5 * stats.halfnorm.pdf(0.5) * stats.norm.pdf(0)))


def test_a_batch_of_models_works_under_a_plate():
    def model(y=None):
        with numpyro.plate("series", 2):
            params = {name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}
            numpyro.sample("y", LinearGaussian(jax.vmap(local_level)(params), TIMES), obs=y)

    params = {"level_sd": np.array([0.5, 0.1]), "noise_sd": np.array([1.0, 2.0])}
    found = numpyro.infer.log_likelihood(model, params, SERIES, batch_ndims=0)["y"]
    expected = [dense.posterior(local_level(support.member(params, i)), SERIES[i])[0] for i in range(2)]
    np.testing.assert_allclose(found, expected)
    draws = numpyro.infer.Predictive(numpyro.handlers.condition(model, params), num_samples=2000)
    first = draws(jax.random.key(0))["y"][:, :, 0, 0]
    np.testing.assert_allclose(first.var(axis=0), 4 + params["noise_sd"] ** 2, rtol=0.1)


def test_the_distribution_samples_and_scores_batches_and_is_a_pytree():
    law = LinearGaussian(local_level({"level_sd": 0.5, "noise_sd": 1.0}), 3)

    @jax.jit
    def draw(law):
        values = law.sample(jax.random.key(0), (2, 10_000))
        return values, law.log_prob(values[:, :2])

    values, scores = draw(law)
    cov = 4 + 0.25 * np.minimum.outer(np.arange(3), np.arange(3)) + np.eye(3)
    np.testing.assert_allclose(np.cov(values.reshape(-1, 3).T), cov, rtol=0.04)
    np.testing.assert_allclose(scores, stats.multivariate_normal(cov=cov).logpdf(values[:, :2, :, 0]))
    with pytest.raises(ValueError, match="shape"):
        law.log_prob(np.ones(3))
