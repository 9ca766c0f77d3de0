"""How accurate Causal Transfer is, and how often its intervals cover, on the paper's models."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxcausal as jc
from bench import common

KEY = jax.random.key(0)
HEADER = ["MSE x 1000", "coverage", "width"]


def terms(model):
    """The regression that the paper fits to each model."""
    return ["x_pre", "z"], ["x_pre", "g"] if model in (1, 3, 4) else ["x_pre"]


def simulations(runs, **design):
    return jax.jit(jax.vmap(partial(jc.simulate.causal_transfer, **design)))(jax.random.split(KEY, runs))


def score(estimate, truth):
    """A failed fit has NaN bounds, and so counts as not covering."""
    value, lower, upper, truth = map(np.asarray, (estimate.value, estimate.lower, estimate.upper, truth))
    return (
        1e3 * np.nanmean((value - truth) ** 2),
        np.mean((lower <= truth) & (truth <= upper)),
        np.nanmean(upper - lower),
    )


def _cells(estimate, truth):
    return [f"{figure:.3f}" for figure in score(estimate, truth)]


def coverage():
    simulated, rows = simulations(200), []
    for inference in ("mle", "laplace"):
        fits = jc.fit_many(jc.CausalTransfer(*terms(1), inference=inference), simulated.panel, KEY)
        rows.append([inference, *_cells(fits.effect.point, simulated.effect), int((~fits.ok).sum())])
    common.print_table(["inference", *HEADER, "failed"], rows)


def outliers():
    """One outcome in twenty moves up or down by 10 to 30 noise standard deviations."""
    simulated, rng, rows = simulations(100), np.random.default_rng(0), []
    clean, shape = simulated.panel, simulated.panel.outcome.shape
    jumps = (rng.uniform(size=shape) < 0.05) * rng.choice([-1, 1], shape) * rng.uniform(1, 3, shape)
    dirty = jax.vmap(jc.Panel)(clean.outcome + jumps, clean.treatment, clean.covariates)
    for robust in (False, True):
        for name, panels in (("clean", clean), ("5% outliers", dirty)):
            fits = jc.fit_many(jc.CausalTransfer(*terms(1), robust=robust), panels, KEY)
            rows.append([robust, name, *_cells(fits.effect.point, simulated.effect), int((~fits.ok).sum())])
    common.print_table(["robust", "data", *HEADER, "failed"], rows)


def misspecified():
    """The SATE at each time, and its average over time."""
    rows = []
    for model in range(1, 7):
        simulated, row = simulations(100, model=model), [model]
        truth = simulated.truth["sate"]
        for inference in ("laplace", "bootstrap"):
            method = jc.CausalTransfer(*terms(model), estimand="sate", inference=inference, draws=100)
            effect = jc.fit_many(method, simulated.panel, KEY).effect
            row += [*_cells(effect.point, truth)[1:], _cells(effect.overall, jnp.mean(truth, axis=1))[1]]
        rows.append(row)
    columns = [
        f"{name}: {x}" for name in ("laplace", "bootstrap") for x in ("coverage", "width", "overall coverage")
    ]
    common.print_table(["model", *columns], rows)


if __name__ == "__main__":
    common.main(coverage, outliers, misspecified)
