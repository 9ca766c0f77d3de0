"""Tables 2 to 4 of Arkhangelsky et al. (2021): placebo studies on the CPS and the Penn World Table."""

import time
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import linalg
from statsmodels.tsa.arima_process import arma_acf

import jaxcausal as jc
from bench import common

RANK, KEY = 4, jax.random.key(0)
RUNS, COVERAGE_RUNS, DRAWS = 1000, 400, 100
ESTIMATORS = {
    "sdid": jc.SyntheticDiD(draws=0),
    "sc": jc.AugmentedSynth(np.inf, draws=0),
    "did": jc.SyntheticDiD(weights="none", draws=0),
    "mc": jc.MatrixCompletion(draws=0),
    "difp": jc.AugmentedSynth(np.inf, fixed_effects=True, draws=0),
}
WITH_ERRORS = {
    f"{errors}.coverage_{name}": jc.SyntheticDiD(errors=errors, weights=weights, draws=DRAWS)
    for name, weights in (("sdid", "both"), ("did", "none"))
    for errors in ("bootstrap", "jackknife", "placebo")
}


class Design(NamedTuple):
    """Up to `treated` units, picked by `chance`, are treated for the last `periods`."""

    additive: np.ndarray
    interactive: np.ndarray
    noise_root: np.ndarray
    chance: np.ndarray
    treated: int = 10
    periods: int = 10


def calibrate(name, outcome, policy):
    """Section 3.1.1: a signal of rank four, AR(2) noise, and a logit of the policy on the unit factors."""
    table = pd.read_csv(common.data_folder() / "estimators" / f"{name}.csv")
    y, policies = (
        table.pivot(index="year", columns=table.columns[0], values=x).to_numpy(float)
        for x in (outcome, policy)
    )
    y = (y - y.mean()) / y.std()
    left, values, right = np.linalg.svd(y, full_matrices=False)
    signal = left[:, :RANK] * values[:RANK] @ right[:RANK]
    additive, noise = signal.mean(axis=0) + signal.mean(axis=1)[:, None] - signal.mean(), y - signal
    lags = np.linalg.lstsq(np.column_stack([noise[1:-1].ravel(), noise[:-2].ravel()]), noise[2:].ravel())[0]
    correlation = linalg.toeplitz(arma_acf(np.append(1, -lags.round(2)), [1], len(y)))
    variance = np.linalg.norm(noise @ noise.T / y.shape[1]) / np.linalg.norm(correlation)
    logit = sm.GLM(policies[-1], sm.add_constant(right[:RANK].T), sm.families.Binomial()).fit()
    return Design(additive, signal - additive, np.linalg.cholesky(variance * correlation), logit.fittedvalues)


def designs():
    """In groups that share a shape, and so a program. Each comes with how many units to resample."""
    base, penn = calibrate("cps", "log_wage", "min_wage"), calibrate("penn", "log_gdp", "educ")
    zero, times = 0 * base.additive, len(base.additive)
    white = (np.linalg.norm(base.noise_root @ base.noise_root.T) / times**0.5) ** 0.5 * np.eye(times)
    cps = {
        "baseline": base,
        "no.corr": base._replace(noise_root=white),
        "no.M": base._replace(interactive=zero),
        "no.F": base._replace(additive=zero),
        "only.noise": base._replace(additive=zero, interactive=zero),
        "no.noise": base._replace(noise_root=0 * white),
        "gun.law": calibrate("cps", "log_wage", "open_carry"),
        "abortion": calibrate("cps", "log_wage", "abort_ban"),
        "random": base._replace(chance=0 * base.chance + 0.5),
        "hours": calibrate("cps", "hours", "min_wage"),
        "urate": calibrate("cps", "urate", "min_wage"),
        "T1.is.one": base._replace(periods=1),
        "N1.is.one": base._replace(treated=1),
        "blocksize.is.one": base._replace(treated=1, periods=1),
    }
    countries = {
        "penn.democracy": calibrate("penn", "log_gdp", "dem"),
        "penn.education": penn,
        "penn.random": penn._replace(chance=0 * penn.chance + 0.5),
    }
    resampled = [(units, {f"resample.{units}": base._replace(treated=units // 10)}) for units in (200, 400)]
    return [(None, cps), *resampled, (None, countries)]


def simulate(key, design, units):
    """As in the authors' study, resampled units do not take their chances of treatment along."""
    unit_key, noise_key, chance_key, cap_key = jax.random.split(key, 4)
    signal, chance = design.additive + design.interactive, design.chance
    if units:
        signal, chance = jax.random.choice(unit_key, signal, (units,), axis=1), jnp.resize(chance, units)
    picked = jax.random.bernoulli(chance_key, chance)
    picked |= ~picked.any()
    order = jnp.argsort(jnp.argsort(jnp.where(picked, jax.random.uniform(cap_key, chance.shape), 2)))
    later = jnp.arange(len(signal)) >= len(signal) - design.periods
    outcome = signal + design.noise_root @ jax.random.normal(noise_key, signal.shape)
    return jc.Panel(outcome, later[:, None] & picked & (order < design.treated))


def _replicate(methods, stacked, units, key, index):
    data_key, fit_key = jax.random.split(key)
    panel = simulate(data_key, jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], stacked), units)
    return {name: method.fit(panel, fit_key).effect.overall for name, method in methods.items()}


def _table(file, methods, runs, measure, prefix=""):
    """Ours, with the published figure in brackets."""
    published = pd.read_csv(common.data_folder() / "estimators" / f"synthdid_{file}.csv", index_col=0)
    rows, begin, failed = [], time.perf_counter(), 0
    for units, group in designs():
        names = [name for name in group if name in published.index]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(group[name] for name in names))
        found = jc.sweep(
            partial(_replicate, methods, stacked, units), KEY, runs, {"index": range(len(names))}
        ).values
        for index, design in enumerate(names):
            rows.append([design])
            for name in methods:
                value, sd, theirs = (
                    found[name].value[index],
                    found[name].sd[index],
                    published.at[design, prefix + name],
                )
                fitted = ~np.isnan(value)
                failed += 0 if np.isnan(theirs) else int((~fitted).sum())
                rows[-1].append("" if np.isnan(theirs) else measure(value[fitted], sd[fitted], theirs))
    common.print_table(["design", *methods], rows)
    print(
        f"{runs:,} runs of each in {time.perf_counter() - begin:.0f} s, compiling included; {failed} fits "
        "refused.\n"
    )


def rmse():
    _table(
        "rmse",
        ESTIMATORS,
        RUNS,
        lambda value, _, theirs: f"{np.mean(value**2) ** 0.5:.3f} ({theirs:.3f})",
        "rmse_",
    )


def coverage():
    """Of the paper's normal interval. Ours use Student's t, and are a little wider."""
    _table(
        "coverage",
        WITH_ERRORS,
        COVERAGE_RUNS,
        lambda value, sd, theirs: f"{np.mean(abs(value) <= 1.96 * sd):.2f} ({theirs:.2f})",
    )


if __name__ == "__main__":
    common.main(rmse, coverage)
