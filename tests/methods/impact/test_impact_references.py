"""Printed runs of R's CausalImpact, and the Rust port.

R keeps some 900 draws, so its mean is off by about 0.035 s.d., its s.d. by 2.5% and a bound by 0.09 s.d.
Our figures are averages of ten runs, and the tolerances are three of those errors plus the printed rounding.
"""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

pytestmark = [pytest.mark.quick_compile, pytest.mark.study]


def cumulative_effect(table, before):
    covariates = {name: table[[name]].to_numpy() for name in table if name.startswith("x")}
    panel = jc.Panel(table[["y"]].to_numpy(), (np.arange(len(table)) >= before)[:, None], covariates)
    effects = [jc.CausalImpact().fit(panel, jax.random.key(seed)).effect for seed in range(10)]
    running = [(effect.cumulative, effect.relative) for effect in effects]
    return jax.tree.map(lambda *runs: np.mean(runs, axis=0)[-1], *running)


def assert_within_monte_carlo_error(found, value, sd, bounds, rounding=0.0):
    np.testing.assert_allclose(found.value, value, atol=0.105 * sd + rounding)
    np.testing.assert_allclose(found.sd, sd, rtol=0.075)
    np.testing.assert_allclose([found.lower, found.upper], bounds, atol=0.27 * sd + rounding)


def test_the_vignette(data_dir, reference):
    expected = reference["causalimpact_vignette_published"]
    cumulative, relative = cumulative_effect(pd.read_csv(data_dir / expected["data"]), 70)
    printed = expected["effect_sum"], expected["effect_sum_sd"], expected["effect_sum_ci95"]
    assert_within_monte_carlo_error(cumulative, *printed, rounding=0.5)
    np.testing.assert_allclose(relative.value, expected["relative_effect"], atol=0.001)
    np.testing.assert_allclose(cumulative.p_value, 2 * expected["p"], rtol=0.02)  # R prints one tail.


def test_the_comparison_data(data_dir, reference):
    expected = reference["causalimpact_comparison_published"]
    table = pd.read_csv(data_dir / expected["data"])
    cumulative, _ = cumulative_effect(table, (table["date"] < "2019-07-15").sum())
    actual = expected["actual_sum"]
    bounds = actual - np.array(expected["predicted_sum_ci95"])[::-1]
    assert_within_monte_carlo_error(
        cumulative, actual - expected["predicted_sum"], expected["predicted_sum_sd"], bounds
    )


def test_the_rust_port_with_one_covariate():
    peer = pytest.importorskip("causal_impact")
    rng = np.random.default_rng(0)
    x = 100 + 3 * rng.normal(size=100)
    table = pd.DataFrame({"y": 1.2 * x + rng.normal(size=100) + 10 * (np.arange(100) >= 70), "x1": x})
    expected = peer.CausalImpact(table, [0, 69], [70, 99], model_args={"niter": 5000}).summary_stats
    cumulative, _ = cumulative_effect(table, 70)
    bounds = 30 * np.array([expected["ci_lower"], expected["ci_upper"]])
    assert_within_monte_carlo_error(
        cumulative, expected["cumulative_effect_total"], np.diff(bounds)[0] / 3.92, bounds
    )
