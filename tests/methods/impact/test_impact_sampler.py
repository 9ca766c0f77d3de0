"""The samplers draw from the right posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcausal as jc
from jaxcausal.methods.impact.counterfactual import path_step
from jaxcausal.methods.impact.gibbs import sample_chain
from jaxcausal.methods.impact.priors import SdPrior, make_priors
from jaxcausal.methods.impact.regression import spike_and_slab
from jaxcausal.methods.impact.series import Series
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels.draws import noise
from tests import support

pytestmark = pytest.mark.study


def to_panel(y, before, x=None):
    covariates = {} if x is None else {f"x{i:02}": column[:, None] for i, column in enumerate(x.T)}
    return jc.Panel(y[:, None], (np.arange(len(y)) >= before)[:, None], covariates)


def test_simulation_based_calibration():
    """Talts et al. (2018): when the truth comes from the prior, its rank among the draws is uniform."""
    runs, times, before, thinned = 1000, 30, 24, 9
    structure, rng = Structure("level", 3, 1, (), False), np.random.default_rng(0)
    medians = {"observation_sd": 0.5, "level_sd": 0.2, "seasons_sd": 0.1}
    design = rng.normal(size=(times, 3)).cumsum(axis=0) / 10
    design[:, 1] = design[:, 0] + 0.02 * rng.normal(size=times)
    seen = (np.arange(times) < before) & (np.arange(times) != 5)
    moments = design[seen].T @ design[seen] / seen.sum()
    slab = 0.01 * (moments + np.diag(np.diag(moments))) / 2

    def from_the_prior():
        sds = [median * rng.lognormal(0, 0.6) for median in medians.values()]
        chosen, coefficients = rng.uniform(size=3) < 0.5, np.zeros(3)
        root = np.linalg.cholesky(np.linalg.inv(slab[np.ix_(chosen, chosen)]))
        coefficients[chosen] = sds[0] * root @ rng.normal(size=chosen.sum())
        level = np.cumsum(np.r_[1, np.full(times - 1, sds[1])] * rng.normal(size=times))
        seasons = list(rng.normal(size=2))
        while len(seasons) <= times:
            seasons.append(sds[2] * rng.normal() - seasons[-1] - seasons[-2])
        y = level + seasons[1:] + design @ coefficients + sds[0] * rng.normal(size=times)
        return y, [*sds, *coefficients, np.count_nonzero(coefficients), y[before:].sum()]

    def sample(item):
        y, key = item
        later, everywhere = jnp.arange(times) >= before, jnp.ones(times, bool)
        fields = (
            jnp.asarray(design),
            jnp.ones(3, bool),
            jnp.array(before),
            0.0,
            1.0,
            jnp.ones(3),
            y,
            later,
            everywhere,
        )
        series, seeds = Series(jnp.where(seen, y, jnp.nan), *fields), noise.seeds(key, 2)
        given = {name: dist.LogNormal(np.log(median), 0.6) for name, median in medians.items()}
        priors = make_priors(structure, SdPrior(0.01, 32.0), jnp.array(True), given)
        draws = sample_chain(series, structure, priors, spike_and_slab(series, 3, 2.0), 250, 100, seeds[0])
        draws = jax.tree.map(lambda x: x[..., :: 250 // thinned + 1], draws)
        step = path_step(series, structure, draws, seeds[1])
        totals = jax.lax.scan(step, draws.states, jnp.arange(before, times))[1].sum(axis=0)
        params, coefficients = draws.params, draws.coefficients.T
        return jnp.column_stack(
            [*(params[name] for name in medians), coefficients, (coefficients != 0).sum(1), totals]
        )

    outcomes, truths = map(np.array, zip(*(from_the_prior() for _ in range(runs)), strict=True))
    draws = np.asarray(jax.lax.map(sample, (outcomes, jax.random.split(jax.random.key(0), runs))))
    ranks = (draws < truths[:, None]).sum(axis=1) + rng.integers((draws == truths[:, None]).sum(axis=1) + 1)
    p_values = [stats.chisquare(np.bincount(column, minlength=thinned + 1)).pvalue for column in ranks.T]
    assert min(p_values) > 0.002, p_values


def test_both_modes_of_the_level_get_their_share():
    """Under R's priors a short wandering series is either a moving level or all noise."""
    before, rng = 80, np.random.default_rng(0)
    series = rng.normal(size=(40, 100)).cumsum(axis=1) + rng.normal(size=(40, 100))
    level, noise_sd = np.geomspace(0.004, 1, 150)[:, None, None], np.geomspace(0.02, 1.2, 150)[:, None]
    log_prior = -32 * np.log(level) - 16 * (0.01 / level) ** 2 - 0.01 * np.log(noise_sd) - 0.005 / noise_sd**2
    spectrum, basis = np.linalg.eigh(np.minimum.outer(np.arange(before), np.arange(before)))
    precision, ones = 1 / (level**2 * spectrum + noise_sd**2), basis.sum(axis=0)
    first_precision = 1 + precision @ ones**2
    log_scale = log_prior[..., 0] + (np.log(precision).sum(axis=-1) - np.log(first_precision)) / 2

    exact, found = [], []
    for seed, y in enumerate(series):
        scale = y[:before].std(ddof=1)
        z = (y[:before] - y[0]) / scale @ basis
        weights = special.softmax(
            log_scale - (precision @ z**2 - (precision @ (z * ones)) ** 2 / first_precision) / 2
        )
        exact.append(weights[level[:, 0, 0] > 0.04].sum())
        fit = jc.CausalImpact().fit(to_panel(y, before), jax.random.key(seed))
        found.append(np.mean(fit.posterior["level_sd"] > 0.04 * scale))
    assert min(exact) < 0.1 and max(exact) > 0.9
    np.testing.assert_allclose(found, exact, atol=0.15)


@pytest.mark.nuts
def test_nuts_and_gibbs_agree():
    """Without regressors they sample one posterior, through different filters."""
    rng = np.random.default_rng(1)
    y = 0.3 * rng.normal(size=45).cumsum() + np.resize([1.0, 0, -1], 45) + 0.5 * rng.normal(size=45)
    y[[3, 17]] = np.nan
    priors = {"level_sd": dist.HalfNormal(0.5), "seasons_sd": dist.Uniform(0.0, 0.2)}
    gibbs, nuts = (
        jc.CausalImpact(seasons=3, chains=2, priors=priors, **options).fit(to_panel(y, 35), jax.random.key(0))
        for options in ({"draws": 2000}, {"draws": 1000, "warmup": 200, "inference": "nuts"})
    )
    assert gibbs.ok and nuts.ok and nuts.diagnostics.divergences <= 5
    for name in ("observation_sd", "level_sd", "seasons_sd", "cumulative_effect"):
        distance = stats.ks_2samp(nuts.posterior[name].ravel(), gibbs.posterior[name].ravel()).statistic
        assert distance < 0.07, name


def test_the_horseshoe_keeps_a_signal_and_shrinks_noise_under_vmap():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(50, 3))
    panels = [
        to_panel(2 * x[:, i] + 0.5 * rng.normal(size=50) + 3 * (np.arange(50) >= 40), 40, x) for i in (0, 1)
    ]
    method = jc.CausalImpact(inference="nuts", draws=200, warmup=150, chains=1)
    fits = jax.jit(jax.vmap(method.fit))(support.stack(panels), jax.random.split(jax.random.key(0)))
    np.testing.assert_allclose(fits.coefficients.value, 2 * np.eye(2, 4), atol=0.25)
    np.testing.assert_array_equal(fits.inclusion > 0.9, np.eye(2, 4))
    np.testing.assert_allclose(
        fits.coefficients.sd.diagonal(), fits.params["observation_sd"] / 40**0.5, rtol=0.35
    )
    np.testing.assert_allclose(fits.effect.overall.value, 3, atol=0.6)


def trending(seed, covariates):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(365, covariates)).cumsum(axis=0)
    return to_panel(-1.2 * x[:, 0] + rng.normal(size=365) + 6 * (np.arange(365) >= 255), 255, x)


@pytest.mark.parametrize(("covariates", "runs"), [(5, 100), (30, 16)])
def test_the_right_random_walk_is_selected_and_the_effect_is_covered(covariates, runs):
    panels = support.stack([trending(seed, covariates) for seed in range(runs)])
    fits = jc.fit_many(jc.CausalImpact(), panels, jax.random.key(0))
    overall = fits.effect.overall
    assert np.all(fits.inclusion[:, 0] > 0.95)
    assert np.mean((overall.lower < 6) & (overall.upper > 6)) >= 0.93
    assert np.all(np.abs(overall.value - 6) < 1.5)
    assert np.all(fits.diagnostics.min_ess > 100)
    np.testing.assert_allclose(fits.coefficients.value[:, 0], -1.2, atol=0.15)


def test_a_light_prior_on_the_level_covers_when_the_level_wanders():
    rng = np.random.default_rng(3)
    series = 0.15 * rng.normal(size=(200, 100)).cumsum(axis=1) + rng.normal(size=(200, 100))

    def coverage(weight):
        method = jc.CausalImpact(prior_level_weight=weight)
        fits = [method.fit(to_panel(y, 80), jax.random.key(seed)) for seed, y in enumerate(series)]
        return np.mean([fit.effect.overall.p_value >= 0.05 for fit in fits])

    assert coverage(32) < 0.7 and coverage(0.1) > 0.83
