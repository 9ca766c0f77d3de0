"""SpatialImpact: the speed of a sweep, time and memory of whole analyses, and the paper's design repeated."""

import functools
import time

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.peers import spatial as peer
from jaxcausal.core.batching import map_batch
from jaxcausal.methods.spatial.analysis import gather_region
from jaxcausal.methods.spatial.layout import lay_out
from jaxcausal.methods.spatial.region import select_controls
from jaxcausal.methods.spatial.sampler import Variant, run_chains
from jaxcausal.simulate.spatial import spatial_impact
from jaxcausal_kernels import loops

RUNS = 100
LINE = np.abs(np.subtract.outer(range(5), range(5))) <= 1
STUDY = {"graph": LINE, "seasons": 7, "chains": 1, "warmup": 200, "draws": 800, "test_draws": 160}
MODELS = {"stationary": {}, "random walk": {"slope": "random_walk"}, "univariate": {"univariate": True}}
DAYS = (1, 10, 20)
DAY_INDEX = np.array(DAYS) + 79


def first_stage(method, panel):
    """The one region of the paper's design, and what EMVS leaves of it."""
    layout = lay_out(method, panel)
    region = gather_region(method, panel, layout, layout.batches[0][0])
    return region, select_controls(method, region).target


def sweep():
    """A whole sweep, random numbers and coefficients included, against the peer's state draw alone."""
    sweeps, key = 1000, jax.random.key(0)
    panel = jax.jit(spatial_impact)(key).panel
    _, target = jax.jit(first_stage)(jc.SpatialImpact(graph=LINE, seasons=7), panel)
    variant = Variant(stationary=True, univariate=False, plug_in=False)
    chain = loops.program(functools.partial(run_chains, variant=variant, chains=1, warmup=0, draws=sweeps))
    ours, _ = common.warm(lambda: chain(target, key))
    start = time.process_time()
    jax.block_until_ready(chain(target, key))
    processor = time.process_time() - start
    values = np.where(target.seen, target.values, np.nan)
    with common.peer_pool() as pool:
        theirs, _ = min(pool.submit(peer.fastest_filter, values, np.eye(5), 100).result() for _ in range(3))
    common.print_table(
        ["sweep, ms", "processor ms", "statsmodels' smoother, ms", "ratio"],
        [[1e3 * ours / sweeps, 1e3 * processor / sweeps, 1e3 * theirs, theirs * sweeps / ours]],
    )


def cold_fit(test_units, test_draws):
    start = time.perf_counter()
    simulation = jax.jit(functools.partial(spatial_impact, test_units=test_units))(jax.random.key(0))
    graph = LINE if test_units == 5 else np.ones((test_units, test_units))
    method = jc.SpatialImpact(graph=graph, seasons=7, test_draws=test_draws)
    fit = jax.block_until_ready(method.fit(simulation.panel, jax.random.key(1)))
    seconds, diagnostics = time.perf_counter() - start, fit.diagnostics
    mixing = diagnostics.ess["average_effect"].min(), diagnostics.min_ess, diagnostics.max_r_hat
    return [jc.Status(int(fit.status)).name, seconds, time.process_time(), *map(float, mixing)]


def _report_cold_fit(test_units, test_draws):
    result, gigabytes = common.in_fresh_process("bench.spatial", "cold_fit", test_units, test_draws)
    header = [
        "units",
        "test draws",
        "status",
        "s",
        "processor s",
        "ESS of effects",
        "least ESS",
        "R-hat",
        "GB",
    ]
    common.print_table(header, [[test_units, test_draws, *result, gigabytes]])


def default():
    """10,000 sweeps, 30 counterfactual sets and every horizon, compilation included."""
    _report_cold_fit(5, 400)


def full():
    """The same with all 8,000 kept draws in the trend test, as in the paper."""
    _report_cold_fit(5, 8000)


def region():
    """A complete graph of 15 units: 120 states."""
    _report_cold_fit(15, 400)


def _replicate(settings, key):
    method, design = settings
    data_key, fit_key = jax.random.split(key)
    simulation = spatial_impact(data_key, **design)
    fit = method.fit(simulation.panel, fit_key)
    return {
        "ok": fit.ok,
        "truth": simulation.truth["unit_effects"],
        "average": jax.tree.map(lambda leaf: leaf[:, DAY_INDEX], fit.by_unit.average),
        "test": jax.tree.map(lambda leaf: leaf[:, DAY_INDEX], fit.trend_test),
        "selected": fit.selection.selected,
        "coefficients": fit.params["coefficients"],
        "ess": fit.diagnostics.ess["average_effect"],
        "r_hat": fit.diagnostics.r_hat["average_effect"],
    }


@functools.cache
def runs(model, null=False):
    """Results with axes (run, unit, day). The `null` design has no effect, and its trends start at rest."""
    design = {"effect": 0.0, "initial_trend": 0.0} if null else {}
    method = jc.SpatialImpact(**STUDY, **MODELS[model])
    results = jax.device_get(
        map_batch(_replicate, (method, design), jax.random.split(jax.random.key(0), RUNS))
    )
    if not results["ok"].all():
        raise RuntimeError(f"{(~results['ok']).sum()} fits of the {model} model failed.")
    return results


def _with_error(values):
    return f"{values.mean():.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"


def _verdicts(results):
    test = results["test"]
    return {
        "interval": results["average"].p_value < 0.05,
        "paper's threshold": test.increase > test.threshold,
        "p-value, increase": test.p_increase < 0.05,
        "p-value, two-sided": test.significant,
    }


def study():
    rows = []
    for model in MODELS:
        results = runs(model)
        truth, last = results["truth"], jax.tree.map(lambda leaf: leaf[..., -1], results["average"])
        errors, covered = last.value - truth, (last.lower <= truth) & (truth <= last.upper)
        rows.append([f"{model}: bias", *map(_with_error, errors.T)])
        rows.append(["RMSE", *(f"{x:.2f}" for x in np.sqrt(np.mean(errors**2, axis=0)))])
        rows.append(["coverage", *(f"{x:.2f}" for x in covered.mean(axis=0))])
        rows.append(["width", *(f"{x:.2f}" for x in (last.upper - last.lower).mean(axis=0))])
    rows.append(
        ["null design: bias", *map(_with_error, runs("stationary", null=True)["average"].value[..., -1].T)]
    )
    effects = [f"{x:.2f}" for x in truth[0]]
    common.print_table(["true effect", *effects], rows)

    results = runs("stationary")
    null = _verdicts(runs("stationary", null=True))
    rows = [
        [
            day,
            name,
            _with_error(null[name][..., i].mean(axis=1)),
            *(f"{x:.2f}" for x in found[..., i].mean(axis=0)),
        ]
        for i, day in enumerate(DAYS)
        for name, found in _verdicts(results).items()
    ]
    common.print_table(["day", "rejections by", "null design", *effects], rows)
    selected, coefficients = results["selected"], results["coefficients"]
    kept = [float(x.mean()) for x in (selected[..., :2], selected[..., 2:])]
    mixing = [float(x) for x in (np.median(results["ess"]), np.quantile(results["r_hat"], 0.99))]
    common.print_table(
        ["true controls kept", "others kept", "first", "second", "median ESS", "99th percentile of R-hat"],
        [[*kept, *coefficients[..., :2].mean(axis=(0, 1)).tolist(), *mixing]],
    )


def _placebo(method, panel):
    fit = method.fit(panel, jax.random.key(0))
    overall = fit.effect.overall
    return overall.p_value < 0.05, fit.trend_test.significant[0, -1], abs(overall.value), overall.sd


def placebos():
    """Each of the 38 untreated states of the Proposition 99 data as if treated: 19 years, then 12 ahead."""
    import pandas as pd

    packs = pd.read_csv(common.data_folder() / "prop99.csv").pivot(
        index="year", columns="state", values="packs"
    )
    packs = packs.drop(columns="California")
    late = packs.index.to_numpy()[:, None] >= 1989
    panels = [jc.Panel(packs.to_numpy(), late & (packs.columns == state)) for state in packs.columns]
    panels = jax.tree.map(lambda *leaves: np.stack(leaves), *panels)
    rows = []
    for options in ({}, {"prior_df": 1.0}, {"state_scale": 0.5}, {"slope": "random_walk"}):
        method = jc.SpatialImpact(**options, max_treated=1, require_controls=False, chains=1, test_draws=100)
        rows.append([options, *(float(np.mean(x)) for x in map_batch(_placebo, method, panels))])
    common.print_table(
        ["options", "interval excludes zero", "trend test rejects", "mean error", "s.d."], rows
    )


if __name__ == "__main__":
    common.main(sweep, default, full, region, study, placebos)
