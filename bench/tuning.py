"""`jc.tune` on the real panels' false experiments, beside `RobustSynth`'s own choice of rank and penalty."""

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.real import experiments

KEY, RUNS = jax.random.key(0), 32
GRIDS = {
    "5 ranks by 5 penalties": {"rank": [1, 2, 4, 8, 16], "ridge": [0.001, 0.01, 0.1, 1.0, 10.0]},
    "ranks 1, 2 and 4": {"rank": [1, 2, 4]},
    "the same, and None": {"rank": [1, 2, 4, None]},
}


def _errors(name):
    """The default's mean error, and each grid's; and the share of the largest grid's fits that were made."""
    drawn, rows = experiments.draw(name, experiments.DESIGNS["one"], RUNS, seed=1), []
    for outcome, treatment, truth, level in zip(*drawn[:4], strict=True):
        panel = jc.Panel(outcome, treatment)
        tuned = [jc.tune(jc.RobustSynth(), panel, grid, KEY) for grid in GRIDS.values()]
        values = [
            x.fit(panel, KEY).effect.overall.value for x in (jc.RobustSynth(), *(x.best for x in tuned))
        ]
        placebos = tuned[0].to_frame()["placebos"]
        rows.append([*np.abs(np.array(values) - truth) / level, placebos.mean() / placebos.max()])
    jax.clear_caches()
    return np.mean(rows, axis=0)


def accuracy():
    names = experiments.panels_for(experiments.DESIGNS["one"])
    found = np.array([_errors(name) for name in names])
    ratios, is_tuning = found[:, 1:-1] / found[:, :1], np.isin(names, experiments.TUNING)
    rows = [
        [
            title,
            *(f"{np.exp(np.log(x[chosen]).mean()):.2f}" for chosen in (is_tuning, ~is_tuning)),
            f"{x.max():.2f}",
        ]
        for title, x in zip(GRIDS, ratios.T, strict=True)
    ]
    common.print_table(["grid", "nine tuning panels", "five held out", "worst panel"], rows)
    print(f"Dropping losers left {found[:, -1].mean():.0%} of the first grid's fits to be made.")


if __name__ == "__main__":
    common.main(accuracy)
