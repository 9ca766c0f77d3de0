"""Figures 2 and 3 of Ning, Ghosal and Thomas (2019): which controls each form of EMVS keeps."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logit

import jaxcausal as jc
from bench import common
from bench.spatial import STUDY
from jaxcausal.core.batching import map_batch
from jaxcausal.methods.spatial.analysis import gather_region
from jaxcausal.methods.spatial.layout import lay_out
from jaxcausal.methods.spatial.region import select_controls

RUNS, TESTS, CONTROLS, BEFORE = 20, 5, 10, 80
SPIKES = np.linspace(1e-6, 0.02, 20)  # The paper's grid.
KEYS = jax.random.split(jax.random.key(0), RUNS)


def _panel(key, wander):
    """The paper's design, with a random walk of steps `wander` in each test unit and each idle control."""
    panel = jc.simulate.spatial_impact(key).panel
    steps = wander * jax.random.normal(jax.random.fold_in(key, 1), panel.outcome.shape)
    return jc.Panel(panel.outcome + steps.at[:, TESTS : TESTS + 2].set(0).cumsum(axis=0), panel.treatment)


def _select(method, item):
    """Coefficients in the data's units, (test, spike, control); the thresholds; and what is kept."""
    panel = _panel(*item)
    layout = lay_out(method, panel)
    prepared = select_controls(method, gather_region(method, panel, layout, layout.batches[0][0]))
    selection, scale = prepared.selection, prepared.series.scale
    places = jax.nn.one_hot(selection.candidates - TESTS, CONTROLS)
    path = jnp.nan_to_num(selection.path * (scale[:, :1] / scale[:, 1:])[:, None]) @ places
    return path, selection.threshold[0], (selection.selected[:, None] @ places)[:, 0]


def _selections(wander=0.0, **options):
    return map_batch(_select, jc.SpatialImpact(**STUDY, **options), (KEYS, jnp.full(RUNS, wander)))


def _without_states(outcome, spike=SPIKES[-1], slab=10.0, annealing=0.1):
    """The paper's misspecified model, a regression with errors independent over time: what it keeps."""
    centred = outcome[:BEFORE] - outcome[:BEFORE].mean(axis=0)
    y, x = centred[:, :TESTS], centred[:, TESTS:]
    cov, share, prior = np.cov(y.T), 0.5, np.ones(TESTS * CONTROLS)
    for _ in range(50):
        precision = np.linalg.inv(cov)
        beta = np.linalg.solve(np.kron(precision, x.T @ x) + np.diag(prior), (precision @ y.T @ x).ravel())
        log_odds = logit(share) + np.log(spike / slab) / 2 + beta**2 * (1 / spike - 1 / slab) / 2
        weights = expit(annealing * log_odds)
        share, prior = weights.mean(), weights / slab + (1 - weights) / spike
        residuals = y - x @ beta.reshape(TESTS, CONTROLS).T
        cov = (residuals.T @ residuals + np.eye(TESTS)) / (BEFORE + TESTS - 1)
    return (log_odds > 0).reshape(TESTS, CONTROLS)


def figure_2():
    rows = []
    for name, annealing in ("EMVS", 1.0), ("annealed", 0.1):
        path, threshold, _ = _selections(annealing=annealing, spike_variances=SPIKES)
        for spike in 0, 4, 9, 19:
            at = np.asarray(path[:, :, spike])
            means = at[..., 0].mean(), at[..., 1].mean(), np.abs(at[..., 2:]).mean()
            rows.append([name, f"{SPIKES[spike]:.2g}", *means, float(threshold[:, spike].mean())])
    common.print_table(["", "spike variance", "true 1", "true 2", "size of the zeros", "threshold"], rows)


def figure_3():
    """The shares of the true and of the idle controls that are kept."""
    rows = []
    for wander in 0.0, 0.5:
        kept = {
            "stationary slope": _selections(wander)[2],
            "random-walk slope": _selections(wander, slope="random_walk")[2],
            "no states": np.stack([_without_states(np.asarray(_panel(key, wander).outcome)) for key in KEYS]),
        }
        rows += [
            [wander, name, f"{x[..., :2].mean():.1%}", f"{x[..., 2:].mean():.1%}"] for name, x in kept.items()
        ]
    common.print_table(["wander", "model", "true controls kept", "idle controls kept"], rows)


if __name__ == "__main__":
    common.main(figure_2, figure_3)
