"""C-ARIMA and REG-ARIMA: the order, named coefficients, the order search and residual checks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.methods.arima.factors import FACTORS
from jaxcausal.report import formats, plots
from jaxcausal.report.methods.presenter import Plot, Presenter
from jaxcausal.tables.arrays import double_precision, to_numpy
from jaxcausal.tables.errors import listing
from jaxcausal.tables.reading.dataset import Dataset
from jaxcausal.tables.reading.request import Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcausal.tables.study import Study

_POOR_LJUNG_BOX = 0.01


def _order(order: np.ndarray, seasonal: np.ndarray) -> str:
    text = "ARIMA({},{},{})".format(*order)
    return text + ("({},{},{})[{}]".format(*seasonal) if seasonal[:3].any() else "")


def _treated(study: "Study") -> np.ndarray:
    return np.flatnonzero(study.data.ever_treated)


def _by_unit(study: "Study", frames: list[pd.DataFrame]) -> pd.DataFrame:
    units = [study.units[unit] for unit in _treated(study)]
    return frames[0] if len(frames) == 1 else pd.concat(frames, keys=units, names=["unit"])


def _coefficients(study: "Study", unit: int) -> pd.DataFrame:
    rows = []
    for name in ("shift", "intercept", "drift", "coefficients", *FACTORS, "sigma"):
        if name in study.fit.params:
            values, errors = (np.ravel(x[name][unit]) for x in (study.fit.params, study.fit.standard_errors))
            labels = [f"{name}{lag + 1}" for lag in range(len(values))] if name in FACTORS else [name]
            labels = sorted(study.data.covariates) if name == "coefficients" else labels
            rows += [row for row in zip(labels, values, errors, strict=True) if row[1] or row[2]]
    return pd.DataFrame(rows, columns=["term", "value", "sd"]).set_index("term")


def _candidates(study: "Study", unit: int) -> pd.DataFrame:
    tried = study.fit.candidates
    models = [
        _order(order, seasonal) + " with drift" * bool(drift)
        for order, seasonal, drift in zip(
            tried.order[unit], tried.seasonal[unit], tried.drift[unit], strict=True
        )
    ]
    scores = {name: getattr(tried, name)[unit] for name in ("log_likelihood", "aic", "aicc", "bic")}
    method: Any = study.method
    return pd.DataFrame(scores, pd.Index(models, name="model")).dropna().sort_values(method.family.criterion)


def _models(study: "Study") -> pd.DataFrame:
    """Each treated unit's order, and the Ljung-Box test over two seasons or ten lags."""
    fit, units = study.fit, _treated(study)
    count = int(np.isfinite(fit.residuals[:, units]).sum(axis=0).min())
    lags = max(1, min(max(10, 2 * int(fit.seasonal[units, 3].max())), count // 5))
    with double_precision():
        checks = to_numpy(fit.residual_checks(lags))
    table = {
        "model": [_order(fit.order[unit], fit.seasonal[unit]) for unit in units],
        "lags": lags,
        "ljung_box_p_value": checks.p_value[-1, units],
    }
    return pd.DataFrame(table, pd.Index([study.units[unit] for unit in units], name="unit"))


def residuals(study: "Study", unit: str | None = None) -> "Figure":
    """Standardised one-step errors. A pattern in them means that the model misses something."""
    index = plots.treated_unit(study, unit)
    title = "Standardised residuals" + (f" of {study.units[index]}" if len(study.units) > 1 else "")
    lags = max(24, int(study.fit.seasonal[index, 3]) + 2)
    return plots.residual_panels(study, study.fit.residuals[:, index], title, lags)


class ArimaPresenter(Presenter):
    title = "C-ARIMA"
    treats_all_by_default = True
    learns_from_later_times = False
    summary_tables = ("coefficients",)

    def seasons(self, method: Any) -> Sequence[float]:
        return (method.family.period,)

    def prepare(self, method: Any, data: Dataset, request: Request) -> tuple[Any, Dataset]:
        timeline, season = data.timeline, data.timeline.season
        if season and method.family.searched and method.family.period == 1 and len(timeline) > 3 * season:
            data = data.with_notices(
                f"The search has no seasonal terms. If the {timeline.period}s follow a cycle, give the "
                f"method period={season} (--set period={season})."
            )
        return method, data

    def assumptions(self, study: "Study") -> str:
        covariates = "; the intervention did not affect the covariates" if study.data.covariates else ""
        return (
            "the series would have gone on as it did before; nothing else changed it at the same time; "
            f"nobody acted in anticipation{covariates}"
        )

    def facts(self, study: "Study") -> dict[str, str]:
        method: Any = study.method
        orders = study.to_frame("models")["model"].unique()
        model = orders[0] if len(orders) == 1 else f"{len(orders)} different orders"
        chosen = f", chosen by {method.family.criterion.upper()}" if method.family.searched else ""
        scale = " of the logarithm" if method.log else ""
        scores = f"log-likelihood {study.fit.log_likelihood:.2f}, BIC {study.fit.bic:.2f}"
        return {"Model": f"{model}{scale}{chosen}; {scores}", "Inference": method.inference}

    def warnings(self, study: "Study") -> list[str]:
        p_values = study.to_frame("models")["ljung_box_p_value"]
        poor = p_values[p_values < _POOR_LJUNG_BOX / len(p_values)]
        if poor.empty:
            return []
        whose = f" of {listing(list(poor.index), 4)}" if len(study.units) > 1 else ""
        return [
            f"The residuals{whose} are autocorrelated (Ljung-Box {formats.p_statement(poor.min())}), so the "
            "intervals may be wrong. Try another order, a seasonal period or the logarithm."
        ]

    def tables(self, study: "Study") -> dict[str, pd.DataFrame]:
        tables = {
            "models": _models(study),
            "coefficients": _by_unit(study, [_coefficients(study, unit) for unit in _treated(study)]),
        }
        if study.fit.candidates is not None:
            tables["candidates"] = _by_unit(study, [_candidates(study, unit) for unit in _treated(study)])
        return tables

    def plots(self, study: "Study") -> dict[str, Plot]:
        return {"residuals": residuals}

    def posterior_axes(self, study: "Study") -> dict[str, dict[str, Sequence[Any]]]:
        axes: dict[str, dict[str, Sequence[Any]]] = {
            name: {"unit": study.units} for name in study.fit.posterior
        }
        if study.data.covariates:
            axes["coefficients"] = {"unit": study.units, "covariate": sorted(study.data.covariates)}
        return axes


class RegArimaPresenter(ArimaPresenter):
    title = "REG-ARIMA"

    def assumptions(self, study: "Study") -> str:
        return "the effect is a constant shift that leaves the dynamics alone; " + super().assumptions(study)
