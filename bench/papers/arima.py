"""Tables 1 to 3 of Menchetti, Cipollini and Mealli (2021), each cell as "ours (published)".

The intervals are the paper's plug-in ones. As there, BIC chooses one order a series, on its pre-period.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcausal as jc
from bench import common
from jaxcausal.core.batching import map_batch
from jaxcausal.methods.arima.forecast import fit_unit
from jaxcausal.methods.arima.search import given_model
from jaxcausal.methods.arima.units import split_panel
from jaxcausal.simulate.arima import causal_arima

START = 911
HORIZONS = np.array([31, 92, 184])
EFFECTS = ("+1%", "+10%", "+25%", "+50%", "+100%", "irregular")
SHIFTS = np.array([0.01, 0.1, 0.25, 0.5, 1.0, np.nan])
CRITICAL = 1.959964
TITLES = ("Table 1: interval length", "Table 2: absolute error over the true effect", "Table 3: coverage, %")
DECIMALS = (1, 3, 1)

# For each table, a row an effect: C-ARIMA at 1, 3 and 6 months, then REG-ARIMA.
PUBLISHED = {
    "true order": [
        [
            [42.055, 34.536, 26.381, 10.604, 10.451, 10.334],
            [42.055, 34.536, 26.381, 10.639, 10.548, 10.506],
            [42.055, 34.536, 26.381, 10.716, 10.743, 10.842],
            [42.055, 34.536, 26.381, 10.895, 11.152, 11.520],
            [42.055, 34.536, 26.381, 11.424, 12.240, 13.225],
            [42.058, 34.533, 26.377, 10.691, 10.913, 10.876],
        ],
        [
            [4.182, 3.775, 3.398, 0.963, 0.946, 0.943],
            [0.418, 0.378, 0.340, 0.115, 0.118, 0.116],
            [0.167, 0.151, 0.136, 0.074, 0.079, 0.078],
            [0.084, 0.076, 0.068, 0.065, 0.072, 0.071],
            [0.042, 0.038, 0.034, 0.062, 0.070, 0.068],
            [0.237, 0.137, 0.172, 0.424, 0.610, 0.463],
        ],
        [
            [94.27, 93.70, 93.19, 95.12, 94.95, 95.71],
            [94.27, 93.70, 93.19, 90.99, 90.40, 91.67],
            [94.27, 93.70, 93.19, 71.89, 67.93, 69.70],
            [94.27, 93.70, 93.19, 45.62, 40.74, 43.10],
            [94.27, 93.70, 93.19, 24.92, 23.99, 27.02],
            [94.23, 93.69, 93.20, 0.17, 0.00, 0.00],
        ],
    ],
    "BIC": [
        [
            [42.029, 34.479, 26.330, 10.620, 10.458, 10.340],
            [42.029, 34.479, 26.330, 10.656, 10.555, 10.511],
            [42.029, 34.479, 26.330, 10.734, 10.751, 10.849],
            [42.029, 34.479, 26.330, 10.916, 11.164, 11.528],
            [42.029, 34.479, 26.330, 11.454, 12.259, 13.233],
            [42.027, 34.474, 26.325, 10.709, 10.931, 10.891],
        ],
        [
            [4.185, 3.783, 3.405, 0.970, 0.955, 0.950],
            [0.418, 0.378, 0.340, 0.116, 0.118, 0.117],
            [0.167, 0.151, 0.136, 0.074, 0.080, 0.078],
            [0.084, 0.076, 0.068, 0.065, 0.072, 0.071],
            [0.042, 0.038, 0.034, 0.062, 0.070, 0.069],
            [0.237, 0.138, 0.173, 0.423, 0.610, 0.463],
        ],
        [
            [94.25, 93.68, 93.15, 95.20, 94.78, 95.62],
            [94.25, 93.68, 93.15, 90.74, 90.40, 91.25],
            [94.25, 93.68, 93.15, 71.89, 68.01, 69.44],
            [94.25, 93.68, 93.15, 45.62, 40.66, 42.59],
            [94.25, 93.68, 93.15, 24.83, 23.91, 27.02],
            [94.23, 93.69, 93.20, 0.17, 0.00, 0.00],
        ],
    ],
}


def _shift_at_order(family, terms, panel):
    """REG-ARIMA at a traced order, which `RegArima`, whose order is static, would compile once an order."""
    units, roles, _ = split_panel(panel, shift=True, log=False)
    unit = jax.tree.map(lambda leaf: leaf[0], units)
    fit = fit_unit(family, False, unit, roles.counted.astype(float), given_model(family, unit, terms))
    return jnp.where(
        fit.fault.status == 0, jnp.stack([fit.params["shift"], fit.standard_errors["shift"]]), jnp.nan
    )


def _replicate(method, key):
    """The three tables for one series, (table, effect, column), and whether the order is the true one."""
    runs = jax.vmap(lambda shift: causal_arima(key, shift=shift, irregular=jnp.isnan(shift)))(SHIFTS)
    last = START + HORIZONS - 1
    truth = runs.effect.cumsum(axis=1)[:, last] / HORIZONS

    # The forecast uses only the pre-period, so its errors are the same whatever the effect.
    null = causal_arima(key, shift=0.0).panel
    fit = method.fit(null, key)
    point, average = fit.effect.point, fit.effect.average
    covered = ((point.lower < 0) & (point.upper > 0))[START:].cumsum()[HORIZONS - 1] / HORIZONS
    causal = [(average.upper - average.lower)[last], jnp.abs(average.value[last] / truth), 100 * covered]

    terms = jnp.stack([fit.order[0, 0], fit.order[0, 2], fit.seasonal[0, 0], fit.seasonal[0, 2]])

    def shift(case):
        outcome, end = case
        treatment = null.treatment * (jnp.arange(len(outcome)) <= end)[:, None]
        return _shift_at_order(method.family, terms, jc.Panel(outcome, treatment, null.covariates))

    cases = jnp.repeat(runs.panel.outcome, len(last), axis=0), jnp.tile(last, len(SHIFTS))
    value, sd = jax.lax.map(shift, cases).T.reshape(2, *truth.shape)
    error = jnp.abs(value - truth)
    regression = [
        2 * CRITICAL * sd,
        error / truth,
        jnp.where(jnp.isnan(sd), jnp.nan, 100 * (error < CRITICAL * sd)),
    ]
    tables = [jnp.hstack(jnp.broadcast_arrays(*pair)) for pair in zip(causal, regression, strict=True)]
    return jnp.stack(tables), (terms == 1).all()


def _print_tables(name, runs, **options):
    method = jc.CausalArima(inference="mle", **options)
    tables, true_order = map_batch(_replicate, method, jax.random.split(jax.random.key(0), runs))
    failures = np.isnan(tables[:, 0]).sum()
    print(f"{name}: {runs} runs, {true_order.mean():.0%} at the true order, {failures} failed cells\n")
    header = [f"{model} {months}" for model in ("C-ARIMA", "REG") for months in (1, 3, 6)]
    for title, places, ours, theirs in zip(
        TITLES, DECIMALS, np.nanmean(tables, axis=0), PUBLISHED[name], strict=True
    ):
        rows = [
            [effect, *(f"{a:.{places}f} ({b:.{places}f})" for a, b in zip(*pair, strict=True))]
            for effect, *pair in zip(EFFECTS, ours, theirs, strict=True)
        ]
        common.print_table([title, *header], rows)


def true_order():
    _print_tables("true order", 200, order=(1, 0, 1), seasonal=(1, 0, 1, 7))


def bic():
    _print_tables("BIC", 100, period=7, differences=(0, 0))


if __name__ == "__main__":
    common.main(true_order, bic)
