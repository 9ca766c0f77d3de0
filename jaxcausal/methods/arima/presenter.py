"""C-ARIMA and REG-ARIMA: the order, named coefficients, the order search and residual checks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.cache.programs import kept_programs
from jaxcausal.core.errors import listing
from jaxcausal.core.method import replaced
from jaxcausal.core.padding import grown, size_class
from jaxcausal.methods.arima.factors import FACTORS
from jaxcausal.reading.arrays import to_numpy
from jaxcausal.reading.precision import double_precision
from jaxcausal.report import formats, plots
from jaxcausal.report.presenter import Plot, Presenter
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POOR_LJUNG_BOX = 0.01


def _order(order: np.ndarray, seasonal: np.ndarray) -> str:
    text = "ARIMA({},{},{})".format(*order)
    return text + ("({},{},{})[{}]".format(*seasonal) if seasonal[:3].any() else "")


def _treated(study: StudyView) -> np.ndarray:
    return np.flatnonzero(study.data.ever_treated)


def _by_unit(study: StudyView, frames: list[pd.DataFrame]) -> pd.DataFrame:
    units = [study.units[unit] for unit in _treated(study)]
    return frames[0] if len(frames) == 1 else pd.concat(frames, keys=units, names=["unit"])


def _coefficients(study: StudyView, unit: int) -> pd.DataFrame:
    rows = []
    for name in ("shift", "intercept", "drift", "coefficients", *FACTORS, "sigma"):
        if name in study.fit.params:
            values, errors = (np.ravel(x[name][unit]) for x in (study.fit.params, study.fit.standard_errors))
            labels = [f"{name}{lag + 1}" for lag in range(len(values))] if name in FACTORS else [name]
            labels = sorted(study.data.covariates) if name == "coefficients" else labels
            rows += [row for row in zip(labels, values, errors, strict=True) if row[1] or row[2]]
    return pd.DataFrame(rows, columns=["term", "value", "sd"]).set_index("term")


def _candidates(study: StudyView, unit: int) -> pd.DataFrame:
    tried = study.fit.candidates
    candidates = zip(tried.order[unit], tried.seasonal[unit], tried.drift[unit], strict=True)
    models = [_order(order, seasonal) + " with drift" * bool(drift) for order, seasonal, drift in candidates]
    scores = {name: getattr(tried, name)[unit] for name in ("log_likelihood", "aic", "aicc", "bic")}
    method = study.method
    return pd.DataFrame(scores, pd.Index(models, name="model")).dropna().sort_values(method.family.criterion)


def _models(study: StudyView) -> pd.DataFrame:
    """Each treated unit's order, and the Ljung-Box test over two seasons or ten lags."""
    fit, units = study.fit, _treated(study)
    count = int(np.isfinite(fit.residuals[:, units]).sum(axis=0).min())
    lags = max(1, min(max(10, 2 * int(fit.seasonal[units, 3].max())), count // 5))
    residuals = grown(fit.residuals, tuple(map(size_class, fit.residuals.shape)))
    orders = {
        name: grown(getattr(fit, name)[:, :3], (residuals.shape[1], 3), 0) for name in ("order", "seasonal")
    }
    with double_precision(), kept_programs(residuals.size):
        checks = to_numpy(
            replaced(fit, residuals=residuals, **orders).residual_checks(size_class(max(lags, 10)))
        )
    table = {
        "model": [_order(fit.order[unit], fit.seasonal[unit]) for unit in units],
        "lags": lags,
        "ljung_box_p_value": checks.p_value[lags - 1, units],
    }
    return pd.DataFrame(table, pd.Index([study.units[unit] for unit in units], name="unit"))


def residuals(study: StudyView, unit: str | None = None) -> "Figure":
    """Standardised one-step errors. A pattern in them means that the model misses something."""
    index = plots.treated_unit(study, unit)
    title = "Standardised residuals" + (f" of {study.units[index]}" if len(study.units) > 1 else "")
    lags = max(24, int(study.fit.seasonal[index, 3]) + 2)
    return plots.residual_panels(study, study.fit.residuals[:, index], title, lags)


class ArimaPresenter(Presenter):
    summary_tables = ("coefficients",)

    def assumptions(self, study: StudyView) -> str:
        covariates = "; the intervention did not affect the covariates" if study.data.covariates else ""
        return super().assumptions(study) + covariates

    def facts(self, study: StudyView) -> dict[str, str]:
        method = study.method
        orders = study.to_frame("models")["model"].unique()
        model = orders[0] if len(orders) == 1 else f"{len(orders)} different orders"
        chosen = f", chosen by {method.family.criterion.upper()}" if method.family.searched else ""
        scale = " of the logarithm" if method.log else ""
        scores = f"log-likelihood {study.fit.log_likelihood:.2f}, BIC {study.fit.bic:.2f}"
        return {"Model": f"{model}{scale}{chosen}; {scores}", "Inference": method.inference}

    def warnings(self, study: StudyView) -> list[str]:
        p_values = study.to_frame("models")["ljung_box_p_value"]
        poor = p_values[p_values < _POOR_LJUNG_BOX / len(p_values)]
        if poor.empty:
            return []
        whose = f" of {listing(list(poor.index), 4)}" if len(study.units) > 1 else ""
        return [
            f"The residuals{whose} are autocorrelated (Ljung-Box {formats.p_statement(poor.min())}), so the "
            "intervals may be wrong. Try a season (period), another order, or the logarithm (--log)."
        ]

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        tables = {
            "models": _models(study),
            "coefficients": _by_unit(study, [_coefficients(study, unit) for unit in _treated(study)]),
        }
        if study.fit.candidates is not None:
            tables["candidates"] = _by_unit(study, [_candidates(study, unit) for unit in _treated(study)])
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return {"residuals": residuals}

    def posterior_axes(self, study: StudyView) -> dict[str, dict[str, Sequence[Any]]]:
        axes: dict[str, dict[str, Sequence[Any]]] = {
            name: {"unit": study.units} for name in study.fit.posterior
        }
        if study.data.covariates:
            axes["coefficients"] = {"unit": study.units, "covariate": sorted(study.data.covariates)}
        return axes
