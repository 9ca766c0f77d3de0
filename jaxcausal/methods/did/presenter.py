"""Staggered difference in differences: each cohort's effects, their weights, and the test of pre-trends."""

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted
from jaxcausal.report import events, formats, frames
from jaxcausal.report.panels import PanelPresenter, cohort_sizes
from jaxcausal.report.presenter import Plot
from jaxcausal.report.view import StudyView

_FEWEST_CLUSTERS = 10  # Of the treated, for normal intervals.
_FEWEST_FOR_TEST = 5  # In every cohort. Smaller ones make the Wald test reject far too often.


class DidPresenter(PanelPresenter):
    def facts(self, study: StudyView) -> dict[str, str]:
        method, params = study.method, study.fit.params
        controls = "never treated" if method.controls == "never" else "never or not yet treated"
        adjusted = len(study.data.covariates) - (method.cluster is not None)
        facts = {
            "Controls": controls + f"; doubly robust in {counted(adjusted, 'covariate')}" * (adjusted > 0),
            "Errors": f"clustered by {method.cluster or 'unit'}",
        }
        if params["pretrend_df"]:
            test = f"{formats.p_statement(float(params['pretrend_p_value']))} for no effect before the starts"
            small = cohort_sizes(study).min() < _FEWEST_FOR_TEST
            facts["Pre-trends"] = test + "; with cohorts this small the test rejects too often" * bool(small)
        return facts

    def warnings(self, study: StudyView) -> list[str]:
        found, sizes, cluster = [], cohort_sizes(study), study.method.cluster
        treated = ~np.isnan(study.fit.unit_effects.value)
        count = len(np.unique(study.data.covariates[cluster][:, treated])) if cluster else int(treated.sum())
        if count < _FEWEST_CLUSTERS:
            found.append(
                f"With only {counted(count, 'treated cluster' if cluster else 'treated unit')} the intervals "
                "are likely too narrow. Use a method with placebo errors, such as synthetic difference in "
                "differences."
            )
        if sizes.min() >= _FEWEST_FOR_TEST and study.fit.params["pretrend_p_value"] < 1 - study.level:
            found.append(
                "The treated units and their controls already moved apart before treatment "
                f"({formats.p_statement(float(study.fit.params['pretrend_p_value']))}). Look at the event "
                "study, and try covariates or synthetic difference in differences."
            )
        return found

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit, tables, times = study.fit, super().tables(study), len(study.times)
        start, time = np.nonzero(fit.sizes)
        sizes = fit.sizes[start, time].astype(int)
        event_study = tables["event_study"]
        place = event_study.index + times - 1
        event_study["units"] = pd.Series(sizes).groupby(time - start).sum()
        event_study["band_lower"], event_study["band_upper"] = (
            fit.simultaneous.lower[place],
            fit.simultaneous.upper[place],
        )
        cells = pd.MultiIndex.from_arrays([study.times[start], study.times[time]], names=["cohort", "time"])
        after = sizes * (time >= start) * fit.effect.active[time]
        columns = frames.columns(fit.group_time, (start, time)) | {
            "units": sizes,
            "weight": after / after.sum(),
        }
        return tables | {"group_time": pd.DataFrame(columns, cells)}

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return {"event_study": events.event_plot}
