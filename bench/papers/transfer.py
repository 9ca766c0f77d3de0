"""Tables 5 to 12 of Li and Bühlmann (2022), 100 runs each, with the paper's plug-in intervals.

Each cell is "MSE x 1000 / coverage / width", with the published figures in brackets.
"""

from functools import cache

import jax
import jax.numpy as jnp

import jaxcausal as jc
from bench import common
from bench.transfer_studies import KEY, score, simulations, terms
from jaxcausal.core.batching import map_batch

RUNS, PAST, FUTURE = 100, 300, 100
NEW_UNIT = {"x_pre": 0.5, "g": 0.0}
# Causal Transfer past and future, then CausalImpact and Bayesian imputation.
SATE_BY_MODEL = {
    1: ("0.3/0.92/0.09", "2.1/0.94/0.17", "5.6/0.79/0.18", "2.2/0.69/0.10"),
    2: ("0.5/0.93/0.13", "5.3/0.95/0.26", "7.0/0.72/0.18", "3.5/0.44/0.07"),
    3: ("1.1/0.88/0.15", "3.7/0.99/0.30", "8.1/0.84/0.26", "5.5/0.31/0.06"),
    4: ("2.1/0.81/0.14", "6.3/0.92/0.26", "2/0.82/0.12", "5.5/0.30/0.06"),
    5: ("1.3/0.86/0.12", "4.9/0.85/0.21", "8.6/0.71/0.18", "3.3/0.44/0.07"),
    6: ("0.4/0.90/0.10", "4.7/0.94/0.19", "6.1/0.78/0.18", "2.3/0.64/0.09"),
}
BY_ASSIGNMENT = {
    ("sate", 1): SATE_BY_MODEL[1],
    ("sate", 2): ("0.3/0.94/0.10", "2.0/0.98/0.25", "5.7/0.36/0.29", "6.2/0.79/0.20"),
    ("sate", 3): ("0.3/0.94/0.10", "2.4/0.98/0.25", "3.1/0.51/0.28", "6.1/0.79/0.20"),
    ("ate", 1): ("0.3/0.93/0.06", "2.1/0.91/0.15", "5.6/0.78/0.18", "2.2/0.83/0.13"),
    ("ate", 2): ("0.3/0.93/0.07", "2.0/0.91/0.15", "4.2/0.41/0.27", "6.2/0.82/0.22"),
    ("ate", 3): ("0.4/0.92/0.07", "2.4/0.89/0.15", "3.1/0.51/0.28", "6.1/0.82/0.22"),
}
HETEROGENEOUS = {
    "CATE": ("0.3/0.91/0.06", "0.4/0.90/0.08", "8.0/0.82/0.24"),
    "MCATE, g = 0": ("0.3/0.91/0.06", "0.4/0.91/0.08", "4.4/0.82/0.18"),
    "MCATE, g = 1": ("0.5/0.93/0.08", "7.0/0.90/0.27", "4.3/0.82/0.18"),
    "difference": ("0.5/0.92/0.07", "6.6/0.90/0.26", "8.7/0.82/0.26"),
}
COLUMNS = ["Causal Transfer, past", "Causal Transfer, future", "CausalImpact", "Bayesian imputation"]


def _cell(estimate, truth, published):
    return "{:.2f}/{:.2f}/{:.2f} ({})".format(*score(estimate, truth), published)


def _past(panel):
    return jax.tree.map(lambda leaf: leaf[:PAST], panel)


def _past_and_future(method, item):
    panel, key = item
    fit = method.fit(_past(panel), key)
    return fit.effect.point, fit.forecast(FUTURE, covariates={"z": panel.covariates["z"][PAST:]}).point


def _past_only(method, item):
    return method.fit(_past(item[0]), item[1]).effect.point


def _run(function, method, panels):
    return map_batch(function, method, (panels, jax.random.split(KEY, RUNS)))


def _truth(simulated, estimand):
    return simulated.effect if estimand == "ate" else simulated.truth[estimand]


def _aggregated(panel):
    """Section 3.1: the treated units' mean, explained by the means of the controls and of z."""
    treated = panel.treated[-1]
    covariates = {
        "controls": panel.outcome.mean(axis=1, where=~treated, keepdims=True),
        "z": panel.covariates["z"].mean(axis=1, keepdims=True),
    }
    outcome = panel.outcome.mean(axis=1, where=treated, keepdims=True)
    return jc.Panel(outcome, panel.treated.any(axis=1, keepdims=True), covariates)


@cache
def _impact(model, assignment):
    simulated = simulations(RUNS, model=model, assignment=assignment, pre_period=PAST)
    panels = jax.vmap(_aggregated)(simulated.panel)
    return simulated, jax.tree.map(
        lambda x: x[:, PAST:], jc.fit_many(jc.CausalImpact(), panels, KEY).effect.point
    )


@cache
def _row(estimand, published, model=1, assignment=1, intercept=0.2):
    simulated = simulations(
        RUNS, model=model, assignment=assignment, intercept=intercept, times=PAST + FUTURE
    )
    truth, options = _truth(simulated, estimand), {"estimand": estimand, "draws": 400}
    past, future = _run(
        _past_and_future, jc.CausalTransfer(*terms(model), inference="mle", **options), simulated.panel
    )
    imputed = _run(_past_only, jc.BayesianImputation(*terms(model), **options), simulated.panel)
    impact = ""
    if published[2]:
        longer, point = _impact(model, assignment)
        impact = _cell(point, _truth(longer, estimand)[:, PAST:], published[2])
    return [
        _cell(past, truth[:, :PAST], published[0]),
        _cell(future, truth[:, PAST:], published[1]),
        impact,
        _cell(imputed, truth[:, :PAST], published[3]),
    ]


def tables_5_6():
    rows = [[model, *_row("sate", published, model, 1)] for model, published in SATE_BY_MODEL.items()]
    common.print_table(["SATE, model", *COLUMNS], rows)


def table_7():
    published = ("0.2/0.91/0.04", "0.6/0.92/0.08", "", "0.4/0.71/0.04")
    common.print_table(["", *COLUMNS], [["SARTE", *_row("sarte", published, intercept=2.0)]])


def _groups(method, item):
    panel, key = item
    fit, g = method.fit(_past(panel), key), panel.covariates["g"][0] == 1
    effects = [fit.cate(NEW_UNIT), fit.mcate(~g), fit.mcate(g), fit.group_difference(g, ~g)]
    if isinstance(method, jc.CausalTransfer):
        questions = ({"new_units": NEW_UNIT}, {"units": ~g}, {"units": g}, {"units": g, "versus": ~g})
        effects += [fit.forecast(FUTURE, **question) for question in questions]
    return [effect.point for effect in effects]


def tables_8_9():
    simulated = simulations(RUNS, times=PAST + FUTURE)
    cate, x = simulated.truth["cate"], simulated.panel.covariates["x_pre"]
    # Among the first ten units g is 0 and the effect is linear in x_pre.
    slope = (cate[..., 1] - cate[..., 0]) / (x[..., 1] - x[..., 0])
    low, high = jnp.mean(cate[..., :10], axis=-1), jnp.mean(cate[..., 10:], axis=-1)
    truths = (cate[..., 0] + slope * (NEW_UNIT["x_pre"] - x[..., 0]), low, high, high - low)
    transfer = _run(_groups, jc.CausalTransfer(*terms(1), inference="mle"), simulated.panel)
    imputed = _run(_groups, jc.BayesianImputation(*terms(1), draws=400), simulated.panel)
    rows = [
        [
            name,
            _cell(transfer[i], truths[i][:, :PAST], published[0]),
            _cell(transfer[4 + i], truths[i][:, PAST:], published[1]),
            _cell(imputed[i], truths[i][:, :PAST], published[2]),
        ]
        for i, (name, published) in enumerate(HETEROGENEOUS.items())
    ]
    common.print_table(["", *COLUMNS[:2], COLUMNS[3]], rows)


def tables_10_to_12():
    rows = [
        [f"{estimand.upper()}, {assignment}", *_row(estimand, published, 1, assignment)]
        for (estimand, assignment), published in BY_ASSIGNMENT.items()
    ]
    common.print_table(["estimand, assignment", *COLUMNS], rows)


if __name__ == "__main__":
    common.main(tables_5_6, table_7, tables_8_9, tables_10_to_12)
