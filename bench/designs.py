"""Verdicts on simulated roll-outs, clusters, weights, arms and rotating panels; and their sensitivity."""

import warnings

import numpy as np
import pandas as pd

import jaxcausal as jc
from bench import common

SEEDS, NAMED_SEEDS = 200, 25


def _table(rng, starts, effects, times, *, noise=1.0, walk=0.0, sizes=1.0, extra=0.0, **columns):
    """Units at unequal levels on one random walk with a drift. A start of `times` is never."""
    shape, on = (times, len(starts)), np.arange(times)[:, None] >= starts
    y = rng.normal(100, 10, shape[1]) + rng.normal(1, 1, (times, 1)).cumsum(axis=0) + extra
    y = sizes * (y + noise * rng.normal(size=shape) + walk * rng.normal(size=shape).cumsum(axis=0))
    index = pd.MultiIndex.from_product([range(2000, 2000 + times), range(shape[1])], names=["time", "unit"])
    by_unit = {name: np.tile(x, times) for name, x in columns.items()}
    return pd.DataFrame({"y": (y + on * effects).ravel(), "on": on.ravel(), **by_unit}, index).reset_index()


def _rollout(starts, growth=0.0, spread=0.0, **options):
    def draw(rng):
        own, sizes, time = (
            rng.permutation(starts),
            rng.lognormal(0, spread, len(starts)),
            np.arange(20)[:, None],
        )
        effects = sizes * (3 + growth * (time - own))
        truth = effects[(time >= own) & (time < own.max())].mean()
        return _table(rng, own, effects, 20, sizes=sizes, **options), {}, truth

    return draw


def _regions(sizes, treated):
    def draw(rng):
        region = np.repeat(np.arange(len(sizes)), rng.permutation(sizes))
        shocks = 0.7 * rng.normal(size=(14, len(sizes))).cumsum(axis=0)[:, region]
        table = _table(rng, np.where(region < treated, 9, 14), 0, 14, noise=0.5, extra=shocks, region=region)
        return table, {"cluster": "region"}, 0

    return draw


def _populations(rng):
    people, starts = np.tile([900, 100], 20), np.where(np.arange(40) < 8, 22, 30)
    return _table(rng, starts, np.where(people > 100, 1, 9), 30, people=people), {"weight": "people"}, 1.8


def _skewed_populations(rng):
    people, starts = rng.lognormal(0, 1, 40), np.where(np.arange(40) < 10, 22, 30)
    effects = rng.normal(2, 0.3, 40)
    table = _table(rng, starts, effects, 30, noise=people**-0.5, walk=0.2, people=people)
    return table, {"weight": "people"}, np.average(effects[:10], weights=people[:10])


def _arms(rng):
    arm = np.repeat(["A", "B", "none"], [8, 8, 24])
    table = _table(rng, np.where(arm == "none", 24, 16), np.where(arm == "A", 5, -5), 24, walk=0.2, arm=arm)
    return table, {"treatment": "arm", "untreated": "none", "start": 2016}, np.array([5, -5, 10])


def _rotating(rng):
    first = np.r_[rng.integers(8, 14, 12), np.linspace(-3, 16, 28).round()]
    table = _table(rng, np.where(np.arange(40) < 12, 16, 24), 5, 24, first=first)
    return table[(table["time"] - 2000 - table["first"]).between(0, 9)], {}, 5


_WAITING = {"did": jc.StaggeredDiD("not-yet")}
_PANELS = {"did": jc.StaggeredDiD(), "sdid": jc.SyntheticDiD(draws=0)}
KINDS = {
    "roll-out, 4 cohorts of 10": (_rollout(np.repeat([6, 9, 13, 17], 10)), _WAITING),
    "roll-out, 15 starts, units wander": (_rollout(np.arange(40) % 15 + 4, walk=0.5), _WAITING),
    "roll-out, unequal units, growing effect": (_rollout(np.repeat([6, 9, 13, 17], 10), 0.5, 0.7), _WAITING),
    "4 of 24 regions of 10": (_regions([10] * 24, 4), _PANELS),
    "6 of 24 regions of 2 to 24": (_regions([2, 4, 10, 24] * 6, 6), _PANELS),
    "weights of 900 and 100": (_populations, _PANELS),
    "skewed weights": (_skewed_populations, _PANELS),
    "two arms and their difference": (_arms, _PANELS),
    "each unit seen ten years": (_rotating, _PANELS | {"augmented": jc.AugmentedSynth(draws=0)}),
}


def _analyze(table, method, **options):
    with warnings.catch_warnings(action="ignore"):
        columns = {"outcome": "y", "time": "time", "unit": "unit", "treatment": "on"}
        return jc.analyze(table, method, **columns | options)


def _intervals(draw, method, seeds):
    """Whether each misses, and its width."""
    found = []
    for seed in range(seeds):
        table, options, truth = draw(np.random.default_rng(seed))
        study = _analyze(table, method, **options)
        answer = study.arms() if "untreated" in options else study.verdict.average
        found.append([(truth < answer.lower) | (truth > answer.upper), answer.upper - answer.lower])
    return np.array(found, float).swapaxes(0, 1)


def verdicts():
    rows = []
    for name, (draw, named) in KINDS.items():
        misses, widths = _intervals(draw, None, SEEDS)
        others = {x: _intervals(draw, method, NAMED_SEEDS) for x, method in named.items()}
        best = min(others, key=lambda x: others[x][1].mean())
        ratio = widths[:NAMED_SEEDS].mean() / others[best][1].mean()
        rows.append([name, f"{np.max(misses.mean(axis=0)):.1%}", best, f"{ratio:.2f}"])
    common.print_table(["study", "misses", "narrowest named method", "width over that"], rows)


def sensitivity():
    """The gap moves as far as the bound allows, always in the effect's direction."""
    time, rows = np.arange(20), []
    steps = np.where(time >= 12, 0.4, 0.4 * np.resize([1, -0.5, 0.3, -1], 20))
    violations = {
        ("parallel", "relative_magnitudes", 0.0): 0 * time,
        ("steps of up to 0.4", "relative_magnitudes", 1.0): steps.cumsum(),
        ("a straight drift", "smoothness", 0.0): 0.3 * time,
        ("a bend of 0.05", "smoothness", 0.05): 0.025 * time**2,
    }
    for (name, restriction, bound), gap in violations.items():
        row = [name, restriction, f"{bound:g}"]
        for treated in (20, 2):
            covered, starts = [], np.where(np.arange(40) < treated, 12, 20)
            for seed in range(SEEDS):
                extra = gap[:, None] * (starts < 20)
                table = _table(np.random.default_rng(seed), starts, 2, 20, noise=0.5, walk=0.3, extra=extra)
                study = _analyze(table, None)
                found = study.sensitivity(magnitudes=[bound], smoothness=[bound]).to_frame().loc[restriction]
                covered.append([x.lower <= 2 <= x.upper for x in (study.verdict.average, found.iloc[0])])
            row += [f"{x:.1%}" for x in np.mean(covered, axis=0)]
        rows.append(row)
    header = [
        "trends",
        "restriction",
        "bound",
        "20 treated: verdict",
        "bounded",
        "2 treated: verdict",
        "bounded",
    ]
    common.print_table(header, rows)


if __name__ == "__main__":
    common.main(verdicts, sensitivity)
