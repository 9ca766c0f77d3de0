"""Run a method or a peer on experiments, and score its intervals."""

import jax
import numpy as np
import pandas as pd

import jaxcausal as jc
from bench.peers import panels
from jaxcausal.core import registry
from jaxcausal.core.batching import map_batch

PEERS = {"panelkit synthetic DiD": "SyntheticDiD", "panelkit augmented": "AugmentedSC"}


def _losses(found, experiments):
    """The interval score is Gneiting and Raftery's (2007): the width plus 40 times the distance missed."""
    value, lower, upper = found[:3]
    truth, level = experiments.truth[: len(value)], experiments.level[: len(value)]
    missed = np.maximum(np.maximum(lower - truth, truth - upper), 0)
    return missed > 0, np.abs(value - truth) / level, (upper - lower + 40 * missed) / level, upper - lower


def against(found, baseline, experiments):
    """Means over the experiments with a finite interval, of which the error and score are ratios."""
    count = found.shape[1]
    ours, theirs = (np.array(_losses(x[:, :count], experiments)) for x in (found, baseline))
    answered = np.isfinite(ours[3])
    both = answered & np.isfinite(theirs[3])
    misses, width = ours[[0, 3]][:, answered].mean(axis=1)
    error, score = ours[1:3, both].mean(axis=1) / theirs[1:3, both].mean(axis=1)
    return {
        "count": count,
        "answered": answered.mean(),
        "misses": misses,
        "width": width,
        "error": error,
        "score": score,
    }


def set_up(name, experiments):
    """Told of the season, set to the effect on the treated, and with long searches and samplers cut short."""
    cls, before = registry.method_class(name), int(experiments.treatment[0].any(axis=1).argmax())
    description, treated = registry.describe(cls), int(experiments.treatment[0, -1].sum())
    options = {
        "transfer": {"pre_period": before // 2},
        "imputation": {"baseline": ["earlier"], "draws": 50},
        "impact": {"draws": 300},
        "arima": {"order": (1, 1, 1)},
        "reg-arima": {"order": (1, 1, 1)},
        "completion": {"holdout": "blocks"},
        "spatial": {
            "graph": np.ones((treated, treated)),
            "draws": 60,
            "warmup": 40,
            "chains": 1,
            "test_draws": 2,
            "counterfactuals": 2,
            "require_controls": False,
        },
    }.get(name, {})
    if experiments.season and "order" in options:
        options["seasonal"] = (0, 1, 1, experiments.season)
    elif experiments.season and description.season and not description.calibrated:
        options[description.season] = experiments.season
    if description.estimand:
        options[description.estimand] = "att"
    return cls(**options)


def _intervals(method, item):
    outcome, treatment, key = item
    before = treatment.any(axis=1).cumsum() == 0
    covariates = {}
    if "earlier" in registry.describe(method).named_columns(method, "regressors"):
        # From the first third of the history, which no placebo forecasts unless it goes backwards.
        early = before.cumsum() <= before.sum() // 3
        covariates["earlier"] = jax.numpy.nanmean(outcome, axis=0, keepdims=True, where=early[:, None])
    fit = method.fit(jc.Panel(outcome, treatment, covariates), key)
    both = fit.effect.overall, getattr(fit, "model", fit).effect.overall
    return [x for overall in both for x in (overall.value, overall.lower, overall.upper)]


def ours(method, experiments, count):
    """The estimates and their bounds; then those of the model, if the method wraps one."""
    items = *(x[:count] for x in experiments[:2]), jax.random.split(jax.random.key(0), count)
    return np.array(map_batch(_intervals, method, items, progress=False))


def peer(name, experiments, count):
    """A peer takes no gaps, so those are filled from the time before."""
    outcomes = np.array([pd.DataFrame(x).ffill().bfill() for x in experiments.outcome[:count]])
    treatment = experiments.treatment[0]
    return panels.panelkit_intervals(
        outcomes, int(treatment.any(axis=1).argmax()), np.flatnonzero(treatment[-1]).tolist(), PEERS[name]
    )
