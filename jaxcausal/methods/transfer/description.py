"""What the rest of the library knows about Causal Transfer."""

from jaxcausal.core import registry
from jaxcausal.core.description import Description
from jaxcausal.methods.transfer.fit import TransferFit
from jaxcausal.methods.transfer.method import CausalTransfer
from jaxcausal.methods.transfer.posterior import DynamicPosterior
from jaxcausal.methods.transfer.settings import PRE_OUTCOME, PROPENSITY, Model

ASSUMPTIONS = (
    "treatment was assigned at random, or according to the baseline covariates only; the treatment of one "
    "unit did not affect another, nor the covariates; the outcome is linear in the covariates"
)
QUESTIONS = ("mcate", "group_difference", "cate", "effect_per_dose")


def _derived(method: CausalTransfer) -> list[str]:
    return [PRE_OUTCOME] * bool(method.pre_period) + [PROPENSITY] * bool(method.propensity)


def _season_lengths(method: CausalTransfer) -> tuple[float, float]:
    return method.baseline_seasons or 1, method.effect_seasons or 1


registry.add(
    CausalTransfer,
    Description(
        name="transfer",
        title="Causal Transfer",
        assumptions=ASSUMPTIONS,
        stored={
            "CausalTransfer": CausalTransfer,
            "TransferFit": TransferFit,
            "DynamicPosterior": DynamicPosterior,
            "Model": Model,
        },
        columns={
            "baseline": "regressors",
            "effect": "regressors",
            "propensity": "regressors",
            "weights": "number",
            "clusters": "label",
        },
        derived=_derived,
        season_lengths=_season_lengths,
        estimand="estimand",
        needs_overlap=True,
        learns_from_treated_times=True,
        for_persistence=None,
        is_slow=lambda method: method.inference == "nuts" or method.filter == "particle",
        questions=(*QUESTIONS, "forecast"),
        prepare="jaxcausal.methods.transfer.preparation:prepare",
        settle="jaxcausal.methods.transfer.preparation:with_default_baseline",
        presenter="jaxcausal.methods.transfer.presenter:TransferPresenter",
    ),
)
