"""The panel estimators beside panelkit and diff-diff. At scale 10 there are ten times the units."""

from functools import partial

import jax
import numpy as np

import jaxcausal as jc
from bench.common import first
from bench.peers import panels as peer
from bench.races import Race, Verdict, in_parts

KEY = jax.random.key(0)
UNITS, TIMES, START = 200, 130, 110


def factor_panels(count, units, times=TIMES):
    """Unit levels, three random-walk factors and unit noise, with no effect."""
    rng = np.random.default_rng(0)
    factors = 0.3 * rng.normal(size=(count, times, 3)).cumsum(axis=1)
    signal = 10 + rng.normal(size=(count, 1, units)) + factors @ rng.normal(size=(count, 3, units))
    return signal + rng.normal(size=signal.shape)


def _stacked(outcomes, treated, covariates=None):
    return jax.vmap(lambda outcome: jc.Panel(outcome, treated, covariates))(outcomes)


def same_estimates(ours, theirs):
    """The peer's iterations stop short of the optimum, which our solver reaches."""
    apart = np.abs(ours.effect.overall.value[: theirs.shape[1]] - theirs[0]).max()
    assert apart < 0.01, apart
    if np.isnan(theirs[1]).all():
        return Verdict(f"estimates within {apart:.0e}")
    ratio = np.mean(ours.effect.overall.sd[: theirs.shape[1]] / theirs[1])
    return Verdict(f"estimates within {apart:.0e}; errors {ratio:.2f} of the peer's")


def no_less_accurate(ours, theirs):
    """The two choose their penalties from different folds, so the errors about the true zero are compared."""
    mine, peers = (
        np.mean(np.square(x)) ** 0.5 for x in (ours.effect.overall.value[: theirs.shape[1]], theirs[0])
    )
    assert mine < 1.1 * peers, (mine, peers)
    return Verdict(f"RMSE {mine:.2f} against {peers:.2f}")


def against_panelkit(method, name, options, judge, counts, scale):
    """`counts` gives the fits at each scale."""
    count = counts[scale > 1]
    outcomes = factor_panels(count, UNITS * scale)
    panels = _stacked(outcomes, (np.arange(TIMES) >= START)[:, None] & (np.arange(UNITS * scale) == 0))
    theirs = in_parts(peer.panelkit_fits, outcomes, START, name, options, repeats=3 if count > 16 else 1)
    title = "panelkit, rank 10" if options.get("max_rank") else "panelkit"
    return Race(title, count, lambda count: jc.fit_many(method, first(panels, count), KEY), theirs, judge)


def against_diff_diff(adjusted, scale):
    """10 times, 4 cohorts, and 40% never treated."""
    units, rng = 20_000 * scale, np.random.default_rng(1)
    starts, outcomes = rng.choice([3, 5, 6, 8, 10], units, p=[0.15] * 4 + [0.4]), factor_panels(4, units, 10)
    covariate = rng.normal(size=units) + 0.1 * starts if adjusted else None
    panels = _stacked(
        outcomes, np.arange(10)[:, None] >= starts, {"x": covariate[None]} if adjusted else None
    )

    def judge(ours, theirs):
        simple = ours.aggregates["simple"]
        np.testing.assert_allclose([simple.value, simple.sd], theirs, rtol=1e-3, atol=1e-6)
        return Verdict("same estimates and errors")

    theirs = in_parts(peer.diff_diff_fits, outcomes, starts, covariate, repeats=3 if scale == 1 else 1)
    return Race(
        "diff-diff", 4, lambda count: jc.fit_many(jc.StaggeredDiD(), first(panels, count), KEY), theirs, judge
    )


_PLACEBO, _race = {"inference": "placebo"}, partial(partial, against_panelkit)
RACES = {
    "synthetic DiD, 200 x 130": _race(jc.SyntheticDiD(draws=0), "SyntheticDiD", {}, same_estimates, (64, 4)),
    "synthetic DiD, 199 placebos": _race(jc.SyntheticDiD(), "SyntheticDiD", _PLACEBO, same_estimates, (4,)),
    "classic control, 200 x 130": _race(
        jc.ClassicSynth(placebos=0), "SyntheticControl", {}, same_estimates, (64, 4)
    ),
    "classic control, 199 placebos": _race(
        jc.ClassicSynth(placebos=UNITS - 1), "SyntheticControl", _PLACEBO, same_estimates, (4,)
    ),
    "matrix completion, tuned, 200 x 130": _race(
        jc.MatrixCompletion(holdout="blocks", draws=0), "MCNNM", {}, no_less_accurate, (8,)
    ),
    "matrix completion, tuned, rank 10": _race(
        jc.MatrixCompletion(holdout="blocks", max_rank=10, draws=0),
        "MCNNM",
        {"max_rank": 10},
        no_less_accurate,
        (16, 2),
    ),
    "staggered DiD, 20,000 x 10": partial(against_diff_diff, False),
    "staggered DiD, doubly robust": partial(against_diff_diff, True),
}
