"""Windows of real panels in which nothing happened, with a known effect added."""

import functools
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench import common

# The times before and after the start, and the season that a method is told of.
WINDOWS = {
    "daily": (140, 21, 7),
    "weekly": (78, 10, None),
    "monthly": (72, 12, 12),
    "quarterly": (32, 8, 4),
    "yearly": (20, 10, None),
}
# Every constant of `Auto` and `Calibrated` was chosen on these. The other panels are held out.
TUNING = (
    "chicago_rail", "walmart_stores", "orange_juice_stores", "aus_retail",
    "us_unemployment", "aus_tourism", "cps_log_wage", "cigarette_sales", "europe_power_prices",
)  # fmt: skip


class Design(NamedTuple):
    title: str
    units: int = 20
    treated: int = 1
    chosen: str = "random"
    panels: str = "main"


DESIGNS = {
    "one": Design("one treated"),
    "five": Design("five treated", treated=5),
    "largest": Design("the largest treated", chosen="largest"),
    "growing": Design("the three that grew most", treated=3, chosen="growing"),
    "slumped": Design("the three that slumped most", treated=3, chosen="slumped"),
    "alike": Design("three that move alike", treated=3, chosen="alike"),
    "large": Design("the three largest", treated=3, chosen="largest"),
    "few": Design("8 controls", units=9),
    "alone": Design("no controls", units=1),
    "many": Design("100 units", units=100),
    "hard": Design("hard panels", panels="hard"),
}


class Experiments(NamedTuple):
    """`truth` is the average effect, and `level` the treated units' mean before it."""

    outcome: np.ndarray
    treatment: np.ndarray
    truth: np.ndarray
    level: np.ndarray
    season: int | None


@functools.cache
def index():
    return pd.read_csv(common.data_folder() / "panels" / "index.csv", index_col="name")


def panels_for(design):
    chosen = index()[index()["set"] == design.panels]
    if design.units == 1:  # No history foretells the surge of 2021.
        chosen = chosen.drop("europe_power_prices")
    # A panel lends all its units if it has at least half of those asked for.
    return list(chosen.index[2 * chosen["units"] >= design.units])


def _effect(rng, length):
    """A step, a ramp or a decay, of either sign, with a mean of up to a tenth."""
    progress = np.arange(1, length + 1) / length
    shape = [np.ones(length), progress, np.exp(-3 * progress)][rng.integers(3)]
    return rng.uniform(-0.1, 0.1) * shape / shape.mean()


def _appeal(history, chosen):
    """What makes a person treat a unit, from its history alone."""
    history = pd.DataFrame(history)
    shares, part = history / history.abs().mean(), max(len(history) // 10, 2)
    if chosen == "alike":  # To the first unit, beyond what all share.
        apart = shares.sub(shares.mean(axis=1), axis=0)
        return apart.corrwith(apart[0]).to_numpy()
    return {
        "random": 0 * history.count(),
        "largest": history.mean(),
        "growing": shares[-3 * part :].mean() - shares[: 3 * part].mean(),
        "slumped": shares[-4 * part : -part].mean() - shares[-part:].mean(),
    }[chosen].to_numpy()


def draw(name, design, count, seed=0, *, with_effects=True):
    """A smaller `count` gives the first of a larger one's experiments."""
    values = pd.read_csv(common.data_folder() / "panels" / f"{name}.csv", index_col="time").to_numpy(float)
    before, after, season = WINDOWS[index().loc[name, "frequency"]]
    if len(values) < before + after:
        before, after = len(values) * 2 // 3, len(values) // 6
    rng, units = np.random.default_rng([seed, zlib.crc32(name.encode())]), min(design.units, values.shape[1])
    drawn = []
    while len(drawn) < count:
        first = rng.integers(len(values) - before - after + 1)
        outcome = values[first : first + before + after, rng.permutation(values.shape[1])[:units]]
        outcome = outcome[:, np.argsort(-_appeal(outcome[:before], design.chosen), kind="stable")]
        level = np.abs(np.nanmean(outcome[:before, : design.treated]))
        effect, treatment = with_effects * level * _effect(rng, after), np.zeros_like(outcome)
        treatment[before:, : design.treated] = 1
        outcome[before:, : design.treated] += effect[:, None]
        seen = ~np.isnan(outcome[before:, : design.treated]).all(axis=1)
        if level > 0:
            drawn.append((outcome, treatment, effect[seen].mean(), level))
    return Experiments(*map(np.array, zip(*drawn, strict=True)), season)


RECAST = {
    "as published": {},
    "treated geo 5 times as large": {"factor": 5},
    "9 controls": {"geos": 10},
    "30 days before": {"before": 30},
}


def recast(count, *, factor=1, geos=21, before=90, after=15, seed=0):
    """Recast's simulation of a geo test with no effect. The geo of median size is treated."""
    rng, days = np.random.default_rng(seed), np.arange(before + after)
    baseline = np.sort(rng.lognormal(np.log(4000) - 0.6**2 / 2, 0.6, (count, 1, geos)), axis=-1)
    baseline[..., geos // 2] *= factor
    noise = rng.normal(size=(count, len(days), geos))
    for day in days[1:]:
        noise[:, day] += 0.3 * noise[:, day - 1]
    week = np.array([-1, -0.5, 0, 0.2, 0.8, 1, 0.5])[days % 7]
    sd = 0.2 * np.sqrt(baseline / baseline.mean(axis=-1, keepdims=True))
    outcome = baseline * ((1 + 0.001 * days) * (1 + 0.1 * week))[:, None] * np.exp(sd * noise)
    treatment = np.zeros_like(outcome)
    treatment[:, before:, geos // 2] = 1
    return Experiments(outcome, treatment, np.zeros(count), outcome[:, :before, geos // 2].mean(axis=1), 7)
