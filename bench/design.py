"""Designs chosen on a real history and judged on what came after it, and the search beside panelkit's."""

import time
import warnings

import jax
import numpy as np
import pandas as pd

import jaxcausal as jc
from bench import common
from bench.peers import peak_gigabytes
from bench.real import experiments

# The history, and the test's length.
LENGTHS = {
    "daily": (168, 14),
    "weekly": (88, 8),
    "monthly": (66, 6),
    "quarterly": (60, 4),
    "yearly": (25, 3),
}
UNITS, SIZE, RANDOM_DESIGNS, LATER_WINDOWS = 30, 3, 6, 2
warnings.simplefilter("ignore", jc.StudyWarning)


def later(outcome, sets, history, duration, lift=0.0):
    """Auto's relative errors, and whether it finds the lift, for each set in the later windows."""
    panels, truths = [], []
    for members in sets:
        for start in range(history, len(outcome) - duration + 1, duration):
            treated = np.zeros_like(outcome)
            treated[start : start + duration, members] = 1
            truths.append(np.nanmean(outcome[treated > 0]))
            shown = np.where(np.arange(len(outcome))[:, None] < start + duration, outcome, np.nan)
            panels.append(jc.Panel(shown * (1 + lift * treated), treated))
    overall = jc.fit_many(jc.Auto(), jc.stack(panels), jax.random.key(0), progress=False).effect.overall
    return np.asarray(overall.value) / truths - lift, np.asarray(overall.lower) > 0


def trial(outcome, history, duration, rng):
    plan = jc.design(
        pd.DataFrame(outcome[:history]), time="index", wide=True, size=SIZE, duration=duration, shortlist=1
    )
    promised, best = plan.to_dict(), [list(map(int, plan.best))]
    others = [rng.choice(outcome.shape[1], SIZE, replace=False) for _ in range(RANDOM_DESIGNS)]
    ours, theirs = (np.nanmean(np.abs(later(outcome, sets, history, duration)[0])) for sets in (best, others))
    found = later(outcome, best, history, duration, promised["minimum_detectable"])[1].mean()
    return ours, theirs, found, promised["standard_error"]


def real_panels(draws=6):
    rng, folder, rows = np.random.default_rng(0), common.data_folder(), []
    index = experiments.index().query("set == 'main'")
    panels = {name: pd.read_csv(folder / "panels" / f"{name}.csv", index_col="time") for name in index.index}
    walkthrough = pd.read_csv(folder / "estimators" / "geolift_pretest.csv")
    panels["GeoLift"] = walkthrough.pivot(index="date", columns="location", values="Y")
    for name, frame in panels.items():
        history, duration = LENGTHS[index["frequency"][name]] if name in index.index else (70, 10)
        length, results = history + LATER_WINDOWS * duration, []
        for _ in range(draws):
            first, units = rng.integers(len(frame) - length + 1), rng.permutation(frame.shape[1])[:UNITS]
            results.append(
                trial(frame.to_numpy(float)[first : first + length, units], history, duration, rng)
            )
        ours, theirs, found, error = np.mean(results, axis=0)
        group = "tuning" if name in experiments.TUNING else "held out"
        rows.append([name, group, ours / theirs, found, error])
        print(common.table_line(rows[-1]), flush=True)
    frame = pd.DataFrame(rows, columns=["panel", "group", "error", "power", "standard error"]).drop(
        columns="panel"
    )
    means = pd.concat([frame, frame.assign(group="all")]).groupby("group").mean()
    common.print_table(["panels", *means], means.round(2).itertuples())


def markets(times=365 + 4 * 28, units=200):
    """Sizes are lognormal, and the noise is autocorrelated and larger in small markets."""
    rng = np.random.default_rng(0)
    sizes, noise = rng.lognormal(7, 0.8, units), rng.normal(size=(times, units + 3))
    for day in range(1, times):
        noise[day] += 0.7 * noise[day - 1]
    own = noise[:, 3:] * rng.uniform(0.5, 1.5, units) / np.sqrt(sizes)
    return sizes * np.exp(
        0.1 * np.sin(np.arange(times) * 2 * np.pi / 7)[:, None]
        + own
        + 0.01 * noise[:, :3] @ rng.normal(1, 0.5, (3, units))
    )


def ours():
    began = time.perf_counter()
    plan = jc.design(pd.DataFrame(markets()[:365]), time="index", wide=True, size=5, duration=28)
    return list(map(int, plan.best)), plan.result.tried, time.perf_counter() - began


def speed(peer_candidates=20):
    """The peer fits synthetic DiD to every set, in its 8 latest windows, on every core."""
    import panelkit

    (best, tried, seconds), peak = common.in_fresh_process("bench.design", "ours")
    peer = panelkit.GeoDesign(markets()[:365].T)
    peer_seconds, ranked = common.timed(
        lambda: peer.select_markets(
            28, 0.05, 5, exact_size=5, n_candidates=peer_candidates, lookback=8, alpha=0.05
        )
    )
    sets = best, [list(peer.names).index(name) for name in ranked[0]["markets"]]
    errors = [np.sqrt(np.mean(later(markets(), [members], 365, 28)[0] ** 2)) for members in sets]
    common.print_table(
        ["search", "sets", "seconds", "peak GB", "later error"],
        [
            ["jaxcausal", tried, seconds, peak, errors[0]],
            ["panelkit", peer_candidates, peer_seconds, peak_gigabytes(), errors[1]],
        ],
    )


if __name__ == "__main__":
    common.main(real_panels, speed)
