"""Memory and accuracy of the synthetic controls."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcausal as jc
from bench import common
from jaxcausal.core.batching import map_batch
from jaxcausal.simulate.synth import robust_synth

KEY = jax.random.key(0)
NOISES = (3.1, 2.5, 1.9, 1.6, 1.0, 0.7, 0.4)


def wide(name, times, unit, outcome):
    return pd.read_csv(common.data_folder() / f"{name}.csv").pivot(index=times, columns=unit, values=outcome)


def treating(outcome, unit, start, end=None):
    treatment = np.zeros(outcome.shape)
    treatment[start:end, unit] = 1
    return jc.Panel(outcome, treatment)


def stack(panels):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *panels)


def _estimate(method, panel):
    return method.fit(panel, KEY).effect.overall.value


def overall_effect(method, panel):
    return method.fit(panel, KEY).effect.overall


def _large(name, missing):
    panel = robust_synth(KEY, units=2001, missing=missing).panel
    begin = time.process_time()
    assert getattr(jc, name)().fit(panel, KEY).ok
    return time.process_time() - begin


def memory():
    """2,000 donors by 2,000 times at default settings, in a fresh process."""
    cases = [("RobustSynth", 0), ("RobustSynth", 0.1), ("ClassicSynth", 0)]
    rows = [[*case, *common.in_fresh_process("bench.synth", "_large", *case)] for case in cases]
    common.print_table(["method", "missing", "CPU seconds, with compilation", "peak GB"], rows)


def _covers(method, item):
    key, noise = item
    return method.fit(robust_synth(key, noise=noise).panel, key).effect.overall.p_value >= 0.05


def coverage(count=1000):
    """How often the 95% interval for the average effect holds the truth in the paper's simulation."""
    rows = []
    for noise in NOISES:
        items = jax.random.split(jax.random.key(round(noise * 10)), count), jnp.full(count, noise)
        rows.append([noise, float(map_batch(_covers, jc.RobustSynth(), items).mean())])
    common.print_table(["noise", f"coverage in {count} runs"], rows)


def real_placebos():
    """Every untreated unit of three real panels as if treated: any estimate is an error."""
    basque = wide("basque", "year", "regionname", "gdpcap").filter(regex="^(?!Spain|Basque)")
    cases = {
        "Prop 99": (wide("prop99", "year", "state", "packs").drop(columns="California"), 19),
        "Basque": (basque, 15),
        "geo": (wide("geo_experiment", "date", "geo", "sales").iloc[:42], 28),
    }
    methods = {"robust": jc.RobustSynth(), "independent": jc.RobustSynth(noise="independent")}
    rows = []
    for name, (frame, start) in cases.items():
        panels = stack([treating(frame.to_numpy(), unit, start) for unit in range(frame.shape[1])])
        for label, method in (methods | {"classic": jc.ClassicSynth()}).items():
            overall = map_batch(overall_effect, method, panels)
            covered = float(np.mean(overall.p_value >= 0.05))
            rows.append([name, label, frame.shape[1], float(np.abs(overall.value).mean()), covered])
    common.print_table(["data", "method", "placebos", "mean absolute error", "coverage"], rows)


def gaps(count=200):
    """Prop 99 with donors' entries removed at random, under the two fills."""
    frame, random = wide("prop99", "year", "state", "packs"), np.random.default_rng(0)
    california, rows = frame.columns.get_loc("California"), []
    for share in (0, 0.1, 0.2, 0.3):
        lost = (random.random((count, *frame.shape)) < share) & (frame.columns != "California")
        panels = stack([treating(np.where(mask, np.nan, frame), california, 19) for mask in lost])
        for fill in ("impute", "zero"):
            values = np.asarray(map_batch(_estimate, jc.RobustSynth(missing=fill), panels))
            rows.append([share, fill, *np.quantile(values, [0.05, 0.5, 0.95]), float(np.mean(values < 0))])
    common.print_table(["removed", "missing", "5%", "median", "95%", "share negative"], rows)


if __name__ == "__main__":
    common.main(memory, coverage, real_placebos, gaps)
