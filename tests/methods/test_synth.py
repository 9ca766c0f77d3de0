"""Every panel is padded to one shape, with a mask for its donors, so that tests share compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcausal as jc
from jaxcausal.simulate.synth import robust_synth
from tests import support

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
KEY = jax.random.key(0)
TIMES, UNITS = 43, 39
EVERYONE = np.ones(UNITS, bool)
STUDIES = {
    "basque": ("regionname", "gdpcap", "Basque Country (Pais Vasco)", 15),
    "prop99": ("state", "packs", "California", 19),
}


def fixed(rank=3, ridge=0.0, donors=EVERYONE):
    return jc.RobustSynth(rank=rank, ridge=ridge, rescale=False, donors=donors)


def default(donors=EVERYONE):
    return jc.RobustSynth(donors=donors)


def classic(donors=EVERYONE):
    return jc.ClassicSynth(donors=donors)


def factor_outcome(seed=0, noise=0.3):
    random = np.random.default_rng(seed)
    factors = np.column_stack([np.full(TIMES, 5), random.normal(size=(TIMES, 2))])
    return factors @ random.uniform(0.5, 1.5, (3, UNITS)) + noise * random.normal(size=(TIMES, UNITS))


def treating(outcome, starts=None):
    treatment = np.zeros(outcome.shape)
    for unit, start in (starts or {0: 30}).items():
        treatment[start:, unit] = 1
    return jc.Panel(outcome, treatment)


def denoise(matrix, rank):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :rank] * values[:rank] @ right[:rank]


def ridge_weights(design, target, ridge):
    return np.linalg.solve(design.T @ design + ridge * np.eye(design.shape[1]), design.T @ target)


def study(data_dir, name):
    """The padded outcome with the treated unit first, its start, the donor mask and the units' names."""
    unit, outcome, treated, start = STUDIES[name]
    frame = pd.read_csv(data_dir / f"{name}.csv").pivot(index="year", columns=unit, values=outcome)
    names = [treated, *(column for column in frame if column not in (treated, "Spain (Espana)"))]
    padded = np.full((TIMES, UNITS), np.nan)
    padded[: len(frame), : len(names)] = frame[names]
    return padded, {0: start}, np.arange(UNITS) < len(names), names


def assert_matches(fit, outcome, expected):
    last_gap = fit.effect.point.value[np.flatnonzero(~np.isnan(outcome[:, 0]))[-1]]
    found = [fit.effect.overall.value, last_gap, fit.params["pre_rmse"][0]]
    np.testing.assert_allclose(found, [expected[key] for key in ("att", "last_gap", "pre_rmse")], rtol=1e-7)


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.study
def test_the_papers_algorithm_on_its_data(data_dir, reference, name):
    outcome, starts, donors, _ = study(data_dir, name)
    expected = reference[f"rsc_{name}_paper_algorithm"]
    for rank in (1, 2, 3):
        fit = fixed(rank, donors=donors).fit(treating(outcome, starts), KEY)
        assert_matches(fit, outcome, expected[f"rank{rank}"])
    np.testing.assert_allclose(fit.singular_values[:5], expected["singular_values"], rtol=1e-9)


@pytest.mark.parametrize("name", STUDIES)
def test_classic_weights_match_scipy(data_dir, reference, name):
    outcome, starts, donors, names = study(data_dir, name)
    fit, expected = classic(donors).fit(treating(outcome, starts), KEY), reference[f"sc_{name}_outcome_only"]
    assert_matches(fit, outcome, expected)
    weights = {names[unit]: float(weight) for unit, weight in enumerate(fit.mean_weights) if weight > 0}
    assert weights == pytest.approx(expected["weights"], abs=1e-7)


def test_weights_match_pysyncon(data_dir):
    pysyncon = pytest.importorskip("pysyncon")
    outcome, starts, donors, names = study(data_dir, "prop99")
    table, before = pd.read_csv(data_dir / "prop99.csv"), range(1970, 1989)
    peer = pysyncon.RobustSynth()
    data = pysyncon.Dataprep(
        table, ["packs"], "mean", "packs", "state", "year", names[0], names[1:], before, before
    )
    peer.fit(data, lambda_=50.0, sv_count=3)
    fit = fixed(3, 50.0, donors).fit(treating(outcome, starts), KEY)
    np.testing.assert_allclose(fit.weights[0, 1:], peer.W, atol=1e-8)


@pytest.mark.study
def test_prop99_by_default_has_the_published_size_and_keeps_its_sign_with_gaps(data_dir):
    outcome, starts, donors, _ = study(data_dir, "prop99")
    assert -24 < default(donors).fit(treating(outcome, starts), KEY).effect.overall.value < -14
    random, effects = np.random.default_rng(0), []
    for share in np.repeat([0.1, 0.2, 0.3], 100):
        lost = (random.random(outcome.shape) < share) & (np.arange(UNITS) > 0)
        fit = default(donors).fit(treating(np.where(lost, np.nan, outcome), starts), KEY)
        effects.append(float(fit.effect.overall.value))
    assert max(effects) < 0


def test_the_error_surface_is_that_of_refitting_at_every_time():
    outcome = factor_outcome()
    outcome[[3, 20], 0] = np.nan
    fit = default().fit(treating(outcome), KEY)
    low, high = outcome[:, 1:].min(), outcome[:, 1:].max()
    scaled = (2 * outcome - low - high) / (high - low)
    times = np.flatnonzero(~np.isnan(outcome[:30, 0]))
    assert fit.validation.error.shape == (10, 20)
    for rank, column in [(1, 5), (3, 9), (10, 19), (6, 12)]:
        donors, ridge = denoise(scaled[:, 1:], rank), float(fit.validation.penalties[column])
        gaps = [
            scaled[t, 0] - donors[t] @ ridge_weights(donors[times[:i]], scaled[times[:i], 0], ridge)
            for i, t in enumerate(times)
            if i >= 14
        ]
        assert fit.validation.error[rank - 1, column] == pytest.approx(
            np.mean(np.square(gaps)) * (high - low) ** 2 / 4
        )
    donors = denoise(scaled[:, 1:], int(fit.params["rank"]))
    weights = ridge_weights(donors[times], scaled[times, 0], float(fit.params["ridge"]))
    np.testing.assert_allclose(fit.effect.counterfactual, (donors @ weights * (high - low) + low + high) / 2)


@pytest.mark.parametrize("make", [fixed, classic])
def test_staggered_units_are_fitted_as_each_would_be_alone(make):
    outcome, starts = factor_outcome(), {2: 25, 7: 33, 9: 33}
    outcome[36, 7] = outcome[5, 20] = np.nan
    donors = ~np.isin(np.arange(UNITS), list(starts))
    panel = treating(outcome, starts)
    together = make().fit(panel, KEY)
    with support.count_compilations() as compiled:
        alone = {
            unit: make(donors=donors).fit(treating(outcome, {unit: t}), KEY) for unit, t in starts.items()
        }
    assert not compiled
    for unit, fit in alone.items():
        support.assert_trees_close(support.member(together.unit_effects, unit), fit.effect.overall)
        np.testing.assert_allclose(together.unit_counterfactuals[:, unit], fit.effect.counterfactual)
    gaps = np.where(panel.treated, outcome - together.unit_counterfactuals, np.nan)
    np.testing.assert_allclose(together.effect.point.value[25:], np.nanmean(gaps[25:], axis=1))
    support.assert_verdicts_agree(together.effect.cumulative)


@pytest.mark.parametrize("make", [default, classic])
@given(
    seed=st.integers(0, 1000), factor=st.floats(1e-3, 1e6), shift=st.floats(-50, 50), effect=st.floats(-9, 9)
)
def test_estimates_follow_the_outcomes_units_and_the_effect(make, seed, factor, shift, effect):
    panel = treating(factor_outcome(seed))
    moved = treating((np.asarray(panel.outcome + effect * panel.treatment) + shift) * factor)
    before, after = (make().fit(data, KEY).effect.overall for data in (panel, moved))
    assert after.value / factor == pytest.approx(float(before.value) + effect, abs=1e-6)
    assert after.sd / factor == pytest.approx(float(before.sd), rel=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("make", [default, classic])
@pytest.mark.parametrize(("correlation", "treated"), [(0, 1), (0.6, 1), (0.3, 6)])
def test_intervals_cover_under_autocorrelated_noise(make, correlation, treated):
    random, covered = np.random.default_rng(1), []
    root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(*[np.arange(TIMES)] * 2)))
    for seed in range(200):
        outcome = factor_outcome(seed, noise=0) + 0.3 * root @ random.normal(size=(TIMES, UNITS))
        fit = make().fit(treating(outcome, dict.fromkeys(range(treated), 33)), KEY)
        covered.append(float(fit.effect.overall.p_value) >= 0.05)
    assert 0.9 <= np.mean(covered) < 1


def test_failures_name_their_cause():
    outcome, empty = factor_outcome(), factor_outcome()
    empty[:, 6] = np.nan
    few = np.arange(UNITS) < 3
    cases = [
        (fixed(donors=~EVERYONE), treating(outcome), jc.Status.NO_DONOR, -1),
        (classic(), treating(outcome, dict.fromkeys(range(UNITS), 30)), jc.Status.NO_DONOR, -1),
        (default(), treating(empty), jc.Status.EMPTY_DONOR, 6),
        (classic(), treating(empty), jc.Status.EMPTY_DONOR, 6),
        (default(), treating(outcome, {0: 30, 4: 2}), jc.Status.SHORT_PRE_PERIOD, 4),
        (classic(), treating(outcome, {4: 0}), jc.Status.SHORT_PRE_PERIOD, 4),
        (fixed(3, donors=few), treating(outcome), jc.Status.RANK_TOO_HIGH, -1),
        (fixed(8), treating(outcome, {0: 8}), jc.Status.RANK_TOO_HIGH, -1),
        (fixed(ridge=jnp.asarray(-1.0)), treating(outcome), jc.Status.INVALID_SETTING, -1),
    ]
    for method, panel, status, culprit in cases:
        fit = method.fit(panel, KEY)
        assert (fit.status, fit.culprit) == (status, culprit)
        assert np.isnan(fit.effect.overall.value)


@pytest.mark.parametrize("make", [default, classic])
def test_awkward_panels_still_fit(make):
    outcome = factor_outcome()
    outcome[:, 3], outcome[:, 4], outcome[:, 5], outcome[35, 1:] = outcome[:, 2], 0, 7, np.nan
    fit = make().fit(treating(outcome), KEY)
    assert fit.ok and np.flatnonzero(np.isnan(fit.effect.point.value)).tolist() == [35]
    for method, start in ((make(np.arange(UNITS) < 2), 30), (make(), 3)):
        overall = method.fit(treating(factor_outcome(), {0: start}), KEY).effect.overall
        assert overall.lower < overall.value < overall.upper


@pytest.mark.parametrize(
    "options",
    [{"rank": 0}, {"rank": 1.5}, {"ridge": -1}, {"ridge": "big"}, {"threshold": "auto"}, {"noise": "white"},
     {"rank": 2, "threshold": 1}, {"ridge": 1, "lasso": 1}, {"block": 0},
     {"donors": ["Utah"]}, {"donors": [1, 2]}],
)  # fmt: skip
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jc.RobustSynth(**options)


def weights_of(method, panel):
    """Compiles far less than a whole fit."""
    return np.asarray(jax.jit(lambda: method.fit(panel, KEY).weights[0, 1:])())


def test_zero_fill_corrects_for_the_observed_share_and_a_zero_is_observed():
    outcome = factor_outcome()
    outcome[:, 1:][np.random.default_rng(0).random((TIMES, UNITS - 1)) < 0.2] = np.nan
    outcome[4:9, 3] = 0
    filled, share = np.nan_to_num(outcome[:, 1:]), np.mean(~np.isnan(outcome[:, 1:]))
    threshold = np.linalg.svd(filled, compute_uv=False)[3] - 1e-6
    method = jc.RobustSynth(threshold=threshold, ridge=2.0, rescale=False, missing="zero")
    expected = ridge_weights(denoise(filled, 4)[:30] / share, outcome[:30, 0], 2.0)
    np.testing.assert_allclose(weights_of(method, treating(outcome)), expected, atol=1e-9)


def test_blocks_fit_the_weights_to_means():
    outcome = factor_outcome()
    means = np.array([part.mean(axis=0) for part in np.split(outcome[:30], range(4, 28, 4))])
    method = jc.RobustSynth(rank=2, ridge=0.1, rescale=False, block=4)
    expected = ridge_weights(denoise(means[:, 1:], 2), means[:, 0], 0.1)
    np.testing.assert_allclose(weights_of(method, treating(outcome)), expected, atol=1e-9)


def test_the_lasso_is_optimal_at_the_rank_of_the_universal_threshold():
    outcome = factor_outcome(noise=0.05)
    outcome[:, 0] = 5 + 0.1 * np.random.default_rng(0).normal(size=TIMES)  # The threshold rests on its steps.
    method = jc.RobustSynth(threshold="universal", lasso=[0.5, 1e6], rescale=False)
    weights, donors = weights_of(method, treating(outcome)), denoise(outcome[:, 1:], 3)[:30]
    slopes = 2 * donors.T @ (outcome[:30, 0] - donors @ weights)
    assert 0 < np.count_nonzero(weights) <= 3 and np.abs(slopes).max() < 0.5 + 1e-6
    np.testing.assert_allclose(slopes[weights != 0], 0.5 * np.sign(weights[weights != 0]), atol=1e-6)


@pytest.mark.parametrize("noise", ["independent", "paper"])
def test_algorithm_2_is_the_dense_posterior(noise):
    outcome, ridge = factor_outcome(), 0.7

    @jax.jit
    def run(panel):
        fit = jc.RobustSynth(rank=3, ridge=ridge, rescale=False, noise=noise).fit(panel, KEY)
        return fit.effect.overall.upper, fit.effect.point.upper, fit.posterior()

    upper, point_upper, posterior = run(treating(outcome))
    donors, target = denoise(outcome[:, 1:], 3), outcome[:30, 0]
    weights = ridge_weights(donors[:30], target, ridge)
    variance, quantile = target.var(ddof=1), stats.norm.ppf(0.975)
    if noise == "independent":
        variance = (np.sum((target - donors[:30] @ weights) ** 2) + ridge * weights @ weights) / 27
        quantile = stats.t.ppf(0.975, 27)
    spread = variance * np.linalg.inv(donors[:30].T @ donors[:30] + ridge * np.eye(UNITS - 1))
    joint, gaps = variance * np.eye(TIMES) + donors @ spread @ donors.T, outcome[:, 0] - donors @ weights
    np.testing.assert_allclose(posterior.weights_scale[1:, 1:], spread, atol=1e-9)
    np.testing.assert_allclose(posterior.counterfactual_scale, joint, atol=1e-9)
    np.testing.assert_allclose(point_upper, gaps + quantile * np.sqrt(np.diag(joint)))
    assert upper == pytest.approx(gaps[30:].mean() + quantile * np.sqrt(joint[30:, 30:].mean()))


def test_a_general_prior_gives_equations_35_and_36():
    outcome, rng = factor_outcome(), np.random.default_rng(0)
    fit = jc.RobustSynth(rank=3, ridge=0.7, rescale=False).fit(treating(outcome), KEY)
    mean, root = rng.normal(size=UNITS), rng.normal(size=(UNITS, UNITS))
    posterior = fit.posterior(prior=(mean, root @ root.T))

    donors, variance = denoise(outcome[:, 1:], 3), fit.params["noise_sd"][0] ** 2
    precision = np.linalg.inv((root @ root.T)[1:, 1:])
    cov = np.linalg.inv(precision + donors[:30].T @ donors[:30] / variance)
    weights = cov @ (donors[:30].T @ outcome[:30, 0] / variance + precision @ mean[1:])
    np.testing.assert_allclose(posterior.weights[1:], weights, atol=1e-7)
    np.testing.assert_allclose(posterior.weights_scale[1:, 1:], cov, atol=1e-7)
    np.testing.assert_allclose(posterior.counterfactual, donors @ weights, atol=1e-6)
    with pytest.raises(ValueError, match="an entry for every unit"):
        fit.posterior(prior=(mean[1:], np.eye(UNITS - 1)))


@pytest.mark.study
@pytest.mark.parametrize("rank", [2, 6])
def test_on_a_long_panel_the_interval_is_that_of_refitting_each_donor_without_itself(rank):
    random, times, start, ridge = np.random.default_rng(0), 1003, 900, 5.0
    outcome = random.normal(size=(times, 3)) @ random.normal(size=(3, 12)) + random.normal(size=(times, 12))
    outcome[start:, 1:] += 3 * random.normal(size=11)  # Donors drift apart, so their errors set the width.
    fit = jc.RobustSynth(rank=rank, ridge=ridge, rescale=False).fit(treating(outcome, {0: start}), KEY)

    donors = outcome[:, 1:]
    loadings = np.linalg.svd(donors, full_matrices=False)[2][:rank].T

    def gaps(series, scores):
        return series - scores @ ridge_weights(scores[:start], series[:start], ridge)

    own = gaps(outcome[:, 0], donors @ loadings)
    others = np.array(
        [gaps(donors[:, j], np.delete(donors, j, 1) @ np.delete(loadings, j, 0)) for j in range(11)]
    )
    ratio = np.mean(others[:, start:].mean(axis=1) ** 2 / np.sum(others[:, :start] ** 2, axis=1))
    assert fit.effect.overall.value == pytest.approx(own[start:].mean())
    assert fit.effect.overall.sd == pytest.approx((ratio * np.sum(own[:start] ** 2)) ** 0.5)
    assert np.isnan(fit.posterior(1).counterfactual).all()


@pytest.mark.study
def test_gradients_in_data_and_penalty_match_finite_differences():
    outcome = factor_outcome()
    outcome[[4, 33], [6, 9]] = np.nan
    direction = np.random.default_rng(1).normal(size=outcome.shape)

    def effect(outcome, ridge):
        return fixed(3, ridge).fit(treating(outcome), KEY).effect.overall.value

    by_data, by_ridge = jax.jit(jax.grad(effect, (0, 1)))(outcome, 2.0)
    change = effect(outcome + 1e-5 * direction, 2.0) - effect(outcome - 1e-5 * direction, 2.0)
    assert np.sum(by_data * direction) == pytest.approx(float(change) / 2e-5, rel=1e-5)
    assert by_ridge == pytest.approx(float(effect(outcome, 2.001) - effect(outcome, 1.999)) / 0.002, rel=1e-5)


@pytest.mark.study
def test_the_classic_effect_has_the_gradient_of_finite_differences():
    outcome = factor_outcome()
    direction = np.random.default_rng(1).normal(size=outcome.shape)

    def effect(outcome):
        return classic().fit(treating(outcome), KEY).effect.overall.value

    change = effect(outcome + 1e-6 * direction) - effect(outcome - 1e-6 * direction)
    slope = np.sum(jax.jit(jax.grad(effect))(outcome) * direction)
    assert slope == pytest.approx(float(change) / 2e-6, rel=1e-4)


@pytest.mark.study
def test_denoising_cuts_the_error_in_the_papers_simulation():
    @jax.jit
    def error(key, noise, rank):
        simulation = robust_synth(key, noise=noise)
        fit = jc.RobustSynth(rank=rank, ridge=0.0).fit(simulation.panel, key)
        return jnp.mean((fit.unit_counterfactuals - simulation.truth["mean"])[1600:, 0] ** 2)

    for noise in (3.1, 1.0, 0.4):
        denoised, raw = (sum(error(key, noise, rank) for key in jax.random.split(KEY, 8)) for rank in (2, 99))
        assert raw > 2.5 * denoised


@pytest.mark.study
def test_many_donors_at_a_given_rank_match_numpy_and_lower_for_accelerators():
    """Enough of them for subspace iteration, which finds two components here and gives up on five."""
    panel = robust_synth(KEY, times=150, noise=0.3).panel
    outcome = np.asarray(panel.outcome)
    for rank in (2, 5):
        method = jc.RobustSynth(rank=rank, ridge=1.0, rescale=False)
        fit, denoised = method.fit(panel, KEY), denoise(outcome[:, 1:], rank)
        weights = ridge_weights(denoised[:120], outcome[:120, 0], 1.0)
        np.testing.assert_allclose(fit.effect.counterfactual, denoised @ weights, atol=1e-9)
        np.testing.assert_allclose(fit.singular_values[:99], np.linalg.svd(outcome[:, 1:])[1], rtol=1e-8)
    support.assert_accelerator_ready(method.fit, panel, KEY)


@pytest.mark.study
@pytest.mark.parametrize("make", [fixed, classic])
def test_vmap_in_float32_without_x64_equals_a_loop_in_float64(make):
    outcomes = [factor_outcome(seed) for seed in range(3)]
    outcomes[1][10, 5] = np.nan
    starts = [{0: 30}, {3: 20, 4: 25}, {8: 35}]
    expected = [
        make().fit(treating(*pair), KEY).effect.overall for pair in zip(outcomes, starts, strict=True)
    ]
    with jax.enable_x64(False):
        panels = support.stack([treating(*pair) for pair in zip(outcomes, starts, strict=True)])
        found = jax.jit(jax.vmap(lambda panel: make().fit(panel, KEY).effect.overall))(panels)
    assert found.value.dtype == np.float32
    support.assert_trees_close(found, support.stack(expected), rtol=2e-3, atol=2e-4)
