"""Staggered difference in differences: each cohort's effects, their weights, and the test of pre-trends."""

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted
from jaxcausal.report import events, formats, frames
from jaxcausal.report.panels import PanelPresenter
from jaxcausal.report.presenter import Plot
from jaxcausal.report.view import StudyView

_FEWEST_CLUSTERS = 10  # On each side, for normal intervals.
_ALARMING = 0.01  # The test of pre-trends rejects somewhat too often in small cohorts.


class DidPresenter(PanelPresenter):
    def facts(self, study: StudyView) -> dict[str, str]:
        method, params = study.method, study.fit.params
        controls = "never treated" if method.controls == "never" else "never or not yet treated"
        adjusted = len(study.data.covariates) - (method.cluster is not None)
        facts = {
            "Controls": controls + f"; doubly robust in {counted(adjusted, 'covariate')}" * (adjusted > 0),
            "Errors": f"clustered by {method.cluster or study.data.cluster_name or 'unit'}",
        }
        test = f"{formats.p_statement(float(params['pretrend_p_value']))} for no effect before the starts"
        untested = "not tested: the cohorts or their histories are too small"
        return facts | {"Pre-trends": test if params["pretrend_df"] else untested}

    def warnings(self, study: StudyView) -> list[str]:
        found, noun = (
            super().warnings(study),
            "cluster" if study.data.cluster_name or study.method.cluster else "unit",
        )
        for side in ("treated", "control"):
            if (count := int(study.fit.params[f"{side}_clusters"])) < _FEWEST_CLUSTERS:
                found.append(
                    f"With only {counted(count, f'{side} {noun}')} the intervals are likely too narrow. "
                    "Synthetic difference in differences allows for that."
                )
        if study.fit.params["pretrend_p_value"] < _ALARMING:
            found.append(
                "The treated units and their controls already moved apart before treatment "
                f"({formats.p_statement(float(study.fit.params['pretrend_p_value']))}). Look at the event "
                "study, and try covariates or synthetic difference in differences."
            )
        return found

    def adjusted_trends(self, study: StudyView) -> list[float]:
        steps = study.to_frame("event_study").loc[:-1, "value"][::-1]
        return [float(study.fit.aggregates["simple"].value), *steps] if study.data.covariates else []

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit, tables, times = study.fit, super().tables(study), len(study.times)
        row, time = np.nonzero(fit.cohort_sizes)
        start, sizes = fit.cohort_starts[row], fit.cohort_sizes[row, time].astype(int)
        event_study = tables["event_study"]
        place = event_study.index + times - 1
        event_study["units"] = pd.Series(sizes).groupby(time - start).sum()
        event_study["band_lower"] = fit.simultaneous.lower[place]
        event_study["band_upper"] = fit.simultaneous.upper[place]
        cells = pd.MultiIndex.from_arrays([study.times[start], study.times[time]], names=["cohort", "time"])
        mass = sizes
        if (weights := study.data.weights) is not None:
            starts, seen = (study.data.treatment != 0).argmax(axis=0), ~np.isnan(study.data.outcome)
            mass = (((starts == fit.cohort_starts[:, None]) * weights * study.data.ever_treated) @ seen.T)[
                row, time
            ]
        after = mass * (time >= start) * fit.effect.active[time]
        columns = frames.columns(fit.cohort_effects, (row, time)) | {
            "units": sizes,
            "weight": after / after.sum(),
        }
        return tables | {"group_time": pd.DataFrame(columns, cells)}

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return {"event_study": events.own_event_plot}
