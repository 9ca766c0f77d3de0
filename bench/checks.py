"""Speed of a power grid, and how often the checks' tests reject when nothing happened."""

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.synth import treating, wide
from jaxcausal import checks

KEY = jax.random.key(0)


def power_grid():
    """Ten sets of five geos, five durations, ten windows and ten effects with zero, at default settings."""
    outcome = wide("geo_experiment", "date", "geo", "sales").to_numpy()[:42]
    sets = np.random.default_rng(0).permutation(100) // 5 == np.arange(10)[:, None]
    seconds, result = common.timed(
        lambda: checks.power(
            jc.RobustSynth(),
            jc.Panel(outcome, np.zeros_like(outcome)),
            KEY,
            effects=np.linspace(0.01, 0.17, 9),
            durations=[3, 5, 7, 9, 11],
            candidates=sets,
            starts=10,
        )
    )
    fits = int(result.windows.sum()) * (len(result.effects) + 1)
    common.print_table(
        ["fits", "seconds, with compilation", "false-positive rate", "median detectable lift"],
        [
            [
                fits,
                seconds,
                float(result.false_positive_rate.mean()),
                float(np.median(result.minimum_detectable)),
            ]
        ],
    )


def null_rates(count=500, level=0.9):
    """Rejections at 10% on 20 units with three factors and no effect; 50 times before and 10 after."""
    rows = []
    for method in (jc.RobustSynth(level=level), jc.ClassicSynth(level=level)):
        for correlation in (0.0, 0.6):
            random, p_values = np.random.default_rng(0), []
            root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(*[np.arange(60)] * 2)))
            for _ in range(count):
                factors = np.column_stack([np.full(60, 5), random.normal(size=(60, 2))])
                outcome = factors @ random.uniform(0.5, 1.5, (3, 20)) + 0.3 * root @ random.normal(
                    size=(60, 20)
                )
                panel = treating(outcome, 0, 50)
                tests = checks.placebo_in_space, checks.conformal
                p_values.append([float(test(method, panel, KEY).p_value) for test in tests])
            rows.append(
                [type(method).__name__, correlation, *np.mean(np.less(p_values, 1.001 - level), axis=0)]
            )
    error = (level * (1 - level) / count) ** 0.5
    common.print_table(
        [f"method (error {error:.3f})", "autocorrelation", "placebo in space", "conformal"], rows
    )


if __name__ == "__main__":
    common.main(power_grid, null_rates)
