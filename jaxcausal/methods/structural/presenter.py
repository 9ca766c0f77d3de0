"""`StructuralImpact`: the model that was chosen, its components, its residuals, and counts in words."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from jaxcausal.core.errors import counted
from jaxcausal.methods.structural.options import TRENDS
from jaxcausal.report import answer, formats, frames, plots
from jaxcausal.report.presenter import Plot, Presenter
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRENDS = {
    "constant": "a constant level",
    "straight": "a straight line",
    "level": "a random walk",
    "drift": "a random walk with drift",
    "local_linear": "a local linear trend",
}
_FAMILIES = {
    "gaussian": "normal noise",
    "poisson": "Poisson counts",
    "negative_binomial": "negative binomial counts",
    "binomial": "binomial counts",
    "student_t": "Student's t noise",
}
_DOUBTFUL = 0.01  # A p-value of a test of the residuals.


def _model(study: StudyView, index: int) -> str:
    method = study.method
    on = {name for name, flags in study.fit.candidates.features.items() if flags[index]}
    trend = next(name for name, own in TRENDS.items() if set(own) == on & set(TRENDS["local_linear"]))
    parts = [term.name for term in method.terms] or [_TRENDS[trend]]
    if "season" in on:
        lengths = " and ".join(f"{round(x, 2):g}" for x in method.periods)
        parts.append(f"a {'detailed ' * ('finer season' in on)}season of {lengths}")
    parts += [f"AR({method.ar or 1})"] * ("ar" in on)
    return ", ".join(parts + ["the controls"] * ("controls" in on and not study.data.ever_treated.all()))


def residuals(study: StudyView) -> "Figure":
    """Standardised one-step errors before the start. They should show no pattern."""
    return plots.residual_panels(study, study.fit.residuals, "Residuals")


def components(study: StudyView) -> "Figure":
    """The parts that add up to the counterfactual; for counts, to its log rate or log odds."""
    return plots.components(study)


class StructuralPresenter(Presenter):
    summary_tables = ("coefficients",)

    def facts(self, study: StudyView) -> dict[str, str]:
        method, aic = study.method, study.fit.candidates.aic
        size = method.exposure or method.trials
        family = _FAMILIES[method.family_name] + f", {'out of' if method.trials else 'per'} {size}" * bool(
            size
        )
        found = {"Model": f"{_model(study, int(aic.argmin()))}; {family}"}
        if len(models := self._models(study)) > 1:
            found["Choice"] = f"the lowest AIC of {counted(len(models), 'model')}"
        return found

    def remarks(self, study: StudyView) -> list[str]:
        verdict = study.verdict
        if (
            not study.method.has_counts
            or math.isnan(verdict.relative.value)
            or math.isinf(verdict.total.upper)
        ):
            return []
        ratio = answer.interval(verdict.relative, verdict.level, lambda x: f"{1 + x:.2f}")
        sign, word = (-1, "prevented") if verdict.total.value < 0 else (1, "added")
        value, *bounds = (sign * x for x in (verdict.total.value, verdict.total.lower, verdict.total.upper))
        return [
            f"The rate ratio is {1 + verdict.relative.value:.2f} ({ratio}): an estimated {value:,.0f} events "
            f"{word} ({min(bounds):,.0f} to {max(bounds):,.0f})."
        ]

    def warnings(self, study: StudyView) -> list[str]:
        found, errors = [], study.fit.residuals[~np.isnan(study.fit.residuals)]
        if (p_value := study.fit.residual_tests["autocorrelation"]) < _DOUBTFUL:
            found.append(
                f"The residuals are autocorrelated ({formats.p_statement(float(p_value))}), so the "
                "model's own intervals may be too narrow. Give it a season or more AR terms (--set ar=2)."
            )
        if study.method.family_name == "poisson" and special.chdtrc(len(errors), errors @ errors) < _DOUBTFUL:
            found.append(
                f"The counts vary {np.mean(errors**2):.1f} times as much as Poisson counts would, so the "
                "model's own intervals are too narrow. Use --set family=negative_binomial."
            )
        return found

    def _models(self, study: StudyView) -> pd.DataFrame:
        aic = study.fit.candidates.aic
        names = pd.Index([_model(study, index) for index in range(len(aic))], name="model")
        table = pd.DataFrame({"aic": aic - aic.min()}, names).sort_values("aic", kind="stable")
        return table[~table.index.duplicated() & np.isfinite(table["aic"])].rename(
            columns={"aic": "excess_aic"}
        )

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit, method = study.fit, study.method
        names = method._regressors(study.data.covariates)
        names += [f"unit {x}" for x in study.units] if method.controls == "each" else ["controls"]
        index = pd.Index(names[: len(fit.coefficients.value)], name="regressor")
        coefficients = pd.DataFrame(frames.columns(fit.coefficients), index).query("sd > 0")
        parts = sorted((x for x in fit.components if fit.components[x].any()), key=lambda x: x != "trend")
        tests = pd.DataFrame({"p_value": {name: float(x) for name, x in fit.residual_tests.items()}})
        return ({"coefficients": coefficients} if len(coefficients) else {}) | {
            "models": self._models(study),
            "components": pd.DataFrame({x: fit.components[x] for x in parts}, study.times.rename("time")),
            "residual_tests": tests.rename_axis("test"),
        }

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return {"components": components, "residuals": residuals}
