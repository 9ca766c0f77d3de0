"""Bayesian imputation is shown as the regression that it shares with Causal Transfer."""

from jaxcausal.methods.transfer.presenter import RegressionPresenter
from jaxcausal.report.view import StudyView


class ImputationPresenter(RegressionPresenter):
    def remarks(self, study: StudyView) -> list[str]:
        return ["Each time is fitted on its own, and the totals take the times as independent."]
