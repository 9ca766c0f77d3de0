"""`StructuralImpact` and Poisson fits of the weekly model. `ISSSM_PYTHON` names a Python that has isssm."""

import os
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.peers import structural as peer
from bench.races import Race, Verdict, in_parts
from bench.races.structural import TIMES, WEEKLY
from jaxcausal.core.workers import core_count

START, SERIES, SDS = 1000, 16, (0, 0.03, 0.01)


def _counts():
    """About ten a day."""
    model = WEEKLY.component(SDS).state_space(0.0, initial_sd=0.1)
    keys = jax.random.split(jax.random.key(0), SERIES)
    signals = jax.vmap(lambda key: jc.kernels.simulate(model, key, TIMES)[1][:, 0])(keys)
    return np.random.default_rng(0).poisson(10 * np.exp(signals)).astype(float)


def _impacts(series, family):
    batch = jc.stack(jc.Panel(y[:, None], (np.arange(TIMES) >= START)[:, None]) for y in series)
    method = jc.StructuralImpact(components=WEEKLY.component(WEEKLY.sds), family=family)
    return lambda count: jc.fit_many(method, common.first(batch, count), jax.random.key(0))


def _fits(series, family):
    return lambda count: jc.inference.fit_structural(
        WEEKLY.component(WEEKLY.sds), series[:count].T, family=family
    )


def gaussian(_):
    series = WEEKLY.series(SERIES)

    def judge(fits, theirs):
        overall = fits.effect.overall
        gap = np.max(np.abs(overall.value[:4] - theirs[0]) / overall.sd[:4])
        assert np.all(fits.ok) and gap < 0.01
        return Verdict(f"effects within {gap:.0e} s.d.")

    theirs = in_parts(peer.effects, series[:4], WEEKLY.options, START, repeats=1)
    return Race("statsmodels", SERIES, _impacts(series, "gaussian"), theirs, judge)


def beside_gaussian(make, family):
    def race(_):
        def theirs(_):
            normal = make(np.log(_counts() + 0.5), None)
            seconds, fits = common.warm(lambda: normal(SERIES), 3)
            return seconds / SERIES, fits

        def judge(ours, normal):
            assert np.all(ours.ok) and np.all(normal.ok)
            return Verdict("all converge")

        return Race("our Gaussian one", SERIES, make(_counts(), family), theirs, judge)

    return race


def beside_isssm(_):
    series, script = _counts(), Path(peer.__file__).with_name("counts.py")

    def theirs(_):
        with tempfile.TemporaryDirectory() as folder:
            files = [(f"{folder}/{i}.npy", f"{folder}/{i}.npz") for i in range(core_count())]
            for i, (given, _) in enumerate(files):
                np.save(given, series[2 * i : 2 * i + 2])
            for run in [subprocess.Popen([os.environ["ISSSM_PYTHON"], script, *x]) for x in files]:
                assert run.wait() == 0
            found = [dict(np.load(name)) for _, name in files]
        sds = np.concatenate([x["sds"] for x in found])
        return max(x["seconds"] for x in found) / len(sds), sds

    def judge(fits, sds):
        for y, (level, season), best in zip(series, sds, fits.log_likelihood, strict=False):
            model = WEEKLY.component((0, level, season)).state_space(0.0)
            at_theirs = jc.kernels.laplace_approximation(model, y[:, None], jc.kernels.Poisson())
            assert best > at_theirs.log_likelihood - 1e-4
        return Verdict("log-likelihood no lower")

    return Race("isssm", SERIES, _fits(series, jc.kernels.Poisson()), theirs, judge)


RACES = {
    "StructuralImpact, weekly": gaussian,
    "the same for Poisson counts": beside_gaussian(_impacts, "poisson"),
    "Poisson structural fit, weekly": beside_gaussian(_fits, jc.kernels.Poisson()),
} | ({"the same, beside isssm": beside_isssm} if "ISSSM_PYTHON" in os.environ else {})
