"""Tables 1 and 2 and Figure 11 of Amjad, Shah and Shen (2018), beside the published figures."""

import jax
import jax.numpy as jnp

import jaxcausal as jc
from bench import common
from jaxcausal.core.batching import map_batch
from jaxcausal.simulate.synth import robust_synth

RUNS = 100
# By noise: training and generalisation error; then error with and without denoising.
TABLE_1 = {
    3.1: (0.48, 0.53), 2.5: (0.31, 0.34), 1.9: (0.19, 0.22), 1.3: (0.09, 0.1),
    0.7: (0.027, 0.03), 0.4: (0.008, 0.009), 0.1: (0.0005, 0.0006),
}  # fmt: skip
TABLE_2 = {
    3.1: (0.122, 0.365), 2.5: (0.079, 0.238), 1.9: (0.046, 0.138), 1.6: (0.032, 0.098),
    1.0: (0.013, 0.038), 0.7: (0.006, 0.018), 0.4: (0.002, 0.005),
}  # fmt: skip


def _errors(method, item):
    key, noise, missing = item
    simulation = robust_synth(key, noise=noise, missing=missing)
    effect = method.fit(simulation.panel, key).effect
    squares = (effect.counterfactual - simulation.truth["mean"][:, 0]) ** 2
    return jnp.stack([squares.mean(where=~effect.active), squares.mean(where=effect.active)])


def errors(method, noise, missing=0.0, runs=RUNS):
    """Mean squared errors against the noiseless mean, before and after the start."""
    items = jax.random.split(jax.random.key(0), runs), jnp.full(runs, noise), jnp.full(runs, missing)
    return map_batch(_errors, method, items).mean(axis=0).tolist()


def table_1():
    method = jc.RobustSynth(rank=2, ridge=0.0)
    rows = [[noise, *errors(method, noise), *published] for noise, published in TABLE_1.items()]
    common.print_table(["noise", "training", "generalisation", "paper: training", "generalisation"], rows)


def table_2():
    rows = []
    for noise, published in TABLE_2.items():
        methods = jc.RobustSynth(rank=2, ridge=0.0), jc.RobustSynth(), jc.RobustSynth(rank=99, ridge=0.0)
        denoised, default, raw = (errors(method, noise)[1] for method in methods)
        rows.append([noise, denoised, default, raw, raw / denoised, raw / default, *published])
    header = ["noise", "rank 2", "default", "no denoising", "gain, rank 2", "gain, default"]
    common.print_table([*header, "paper: denoised", "not denoised"], rows)


def figure_11():
    """The generalisation error at noise 1 when the donors' entries go missing at random."""
    methods = {
        "the paper's fill, rank 2": jc.RobustSynth(rank=2, ridge=0.0, missing="zero"),
        "the paper's fill, no denoising": jc.RobustSynth(rank=99, ridge=0.0, missing="zero"),
        "default": jc.RobustSynth(),
    }
    rows = [
        [f"{missing:.0%}", *(errors(method, 1.0, missing, runs=20)[1] for method in methods.values())]
        for missing in (0.0, 0.2, 0.4, 0.6)
    ]
    common.print_table(["missing", *methods], rows)


if __name__ == "__main__":
    common.main(table_1, table_2, figure_11)
