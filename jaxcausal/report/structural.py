"""A structural fit as text and as a plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted
from jaxcausal.core.status import Status
from jaxcausal.inference.structural.result import StructuralFit
from jaxcausal.report import canvas, formats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TESTS = {
    "autocorrelation": "no autocorrelation (Ljung-Box)",
    "normality": "normality (Jarque-Bera)",
    "constant_variance": "constant variance",
}
_TOO_SHORT = (
    "There are fewer observations than parameters and diffuse states. Use a smaller model or more data."
)


def summary(fit: StructuralFit) -> str:
    name = type(fit._model.family).__name__
    noise = {"NoneType": " + noise", "_Function": ", with a family of your own"}.get(name, f", {name}")
    title = f"Structural model: {' + '.join(term.name for term in fit._model.terms)}{noise}"
    return "\n\n".join([title, *(_of_batch(fit) if fit.status.ndim else _of_one(fit))])


def _failure(status: int) -> str:
    return _TOO_SHORT if status == Status.SHORT_PRE_PERIOD else Status(status).message


def _entries(name: str, values: np.ndarray, batch_axes: int = 0) -> list[tuple[str, np.ndarray]]:
    if values.ndim == batch_axes:
        return [(name, values)]
    return [(f"{name}[{i}]", values[..., i]) for i in range(values.shape[-1])]


def _of_one(fit: StructuralFit) -> list[str]:
    seen = int(np.sum(~np.isnan(fit._observations)))
    counts = f"{counted(seen, 'observation')}, {fit._times - seen:,} missing."
    if not fit.ok:
        return [counts, formats.wrapped(f"The fit failed. {_failure(int(fit.status))}")]
    criteria = f"Log-likelihood {fit.log_likelihood:,.2f}, AIC {fit.aic:,.2f}, BIC {fit.bic:,.2f}."
    if fit.effective_draws is not None:
        criteria += f"\nThe {fit._model.draws:,} importance draws are worth {fit.effective_draws:,.0f}."
    named = [(name, value, fit.standard_errors.get(name)) for name, value in fit.params.items()]
    named += [(name, estimate.value, estimate.sd) for name, estimate in fit.coefficients.items()]
    rows = [["parameter", "estimate", "standard error"]]
    for name, values, errors in named:
        for i, (label, value) in enumerate(_entries(name, np.asarray(values))):
            error = "fixed" if errors is None else _error(float(np.ravel(errors)[i]))
            rows.append([label, formats.number(float(value)), error])
    found = fit.diagnostics()
    tests = [["test of the residuals", "statistic", "p-value"]] + [
        [text, formats.number(float(found[name].statistic), 3), formats.p_value(float(found[name].p_value))]
        for name, text in _TESTS.items()
    ]
    return [f"{counts} {criteria}", formats.aligned(rows), formats.aligned(tests), *_unusual(fit)]


def _error(value: float) -> str:
    return "not determined" if np.isinf(value) else formats.number(value, 3)


def _repeats(fit: StructuralFit) -> set[str]:
    """A trend is its level."""
    return {
        term.name
        for term in fit._model.terms
        if term.slope and "level" in fit._signals[len(fit._model.terms) :]
    }


def _unusual(fit: StructuralFit) -> list[str]:
    found, usual = [], np.sqrt(2 * np.log(max(fit._times, 50)))  # About the largest that noise would give.
    for name, values in fit.auxiliary_residuals.items():
        time = int(np.argmax(np.nan_to_num(np.abs(values))))
        if abs(values[time]) > usual and name not in _repeats(fit):
            what = "an outlier" if name == "observation" else f"a break in the {name}"
            found.append(f"Time {time:,} may be {what} (t = {values[time]:.1f}).")
    return (
        [formats.bullets("The largest auxiliary residuals, counting times from 0:", found)] if found else []
    )


def _of_batch(fit: StructuralFit) -> list[str]:
    ok, status = np.asarray(fit.ok), np.asarray(fit.status)
    parts = [f"{ok.size:,} series of {counted(fit._times, 'time')}; {ok.sum():,} fitted."]
    if failures := [f"{np.sum(status == code):,}: {_failure(int(code))}" for code in np.unique(status[~ok])]:
        parts.append(formats.bullets("Failures:", failures))
    rows = [["parameter", "lowest", "median", "highest"]]
    for name, values in fit.params.items() if ok.any() else ():
        for label, column in _entries(name, np.asarray(values), ok.ndim):
            rows.append([label, *map(formats.number, np.quantile(column[ok], [0, 0.5, 1]))])
    return [*parts, formats.aligned(rows)] if ok.any() else parts


def plot(fit: StructuralFit) -> "Figure":
    shown = {name: estimate for name, estimate in fit.components.items() if name not in _repeats(fit)}
    figure, panels = canvas.new_figure(len(shown) + 2, height=1.9, sharex=True)
    x = canvas.time_axis(panels[-1], pd.RangeIndex(fit._times), "time")
    values, what = np.asarray(fit._observations), "The observations"
    if fit._model.family is not None:
        observed, what = fit._model.observed({}, fit._observations), "The observations on the link's scale,"
        values = np.where(observed.seen, observed.start(), np.nan)[:, 0]
    panels[0].plot(x, values, ".", color=canvas.INK, markersize=3 if len(x) < 300 else 1.5)
    title = f"{what} and the sum of the components, with {formats.level(float(fit._level))} intervals"
    for axes, (name, estimate) in zip(panels, [(title, fit.signal), *shown.items()], strict=False):
        known = np.isfinite(estimate.sd)
        value, lower, upper = np.where(known, [estimate.value, estimate.lower, estimate.upper], np.nan)
        canvas.band(axes, x, value, lower, upper)
        canvas.heading(axes, canvas.literal(name, 100))
    panels[-1].plot(x, fit.residuals, ".", color=canvas.INK, markersize=3 if len(x) < 300 else 1.5)
    panels[-1].axhspan(-1.96, 1.96, color=canvas.SHADE, zorder=0)
    canvas.heading(panels[-1], "Standardised one-step residuals; 95% should lie in the band")
    return figure
