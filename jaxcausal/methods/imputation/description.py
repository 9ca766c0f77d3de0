"""What the rest of the library knows about Bayesian imputation."""

from jaxcausal.core import registry
from jaxcausal.core.description import Compilation, Description
from jaxcausal.methods.imputation.method import BayesianImputation, ImputationFit, StaticPosterior
from jaxcausal.methods.transfer.description import ASSUMPTIONS, QUESTIONS
from jaxcausal.methods.transfer.settings import Model

registry.add(
    BayesianImputation,
    Description(
        name="imputation",
        title="Bayesian imputation",
        assumptions=ASSUMPTIONS,
        stored={
            "BayesianImputation": BayesianImputation,
            "ImputationFit": ImputationFit,
            "StaticPosterior": StaticPosterior,
            "Model": Model,
        },
        columns={"baseline": "regressors", "effect": "regressors", "weights": "number"},
        estimand="estimand",
        takes_doses=True,
        needs_overlap=True,
        learns_from_treated_times=True,
        needs_controls=True,
        questions=QUESTIONS,
        prepare="jaxcausal.methods.transfer.preparation:prepare",
        draws_at_random=True,
        compilation=Compilation(least_optimisation=lambda _: 1),
        presenter="jaxcausal.methods.imputation.presenter:ImputationPresenter",
    ),
)
