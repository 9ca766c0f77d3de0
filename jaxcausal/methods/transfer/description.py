"""What the rest of the library knows about Causal Transfer."""

from jaxcausal.core import registry
from jaxcausal.core.description import SAMPLED, Compilation, Description
from jaxcausal.core.panel import Panel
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


def _padded_axes(method: CausalTransfer, _: Panel) -> tuple[str, ...]:
    """NUTS magnifies rounding, and the others here draw or fit something for every cell or unit."""
    is_exact = method.inference != "nuts" and method.filter == "kalman" and not method.unit_states
    return ("time", "unit") if is_exact else ()


def _least_optimisation(method: CausalTransfer) -> int:
    draws = method.inference not in ("laplace", "mle") or method.estimand == "sarte"
    return int(draws or method.filter != "kalman")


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
        cluster="clusters",
        takes_doses=True,
        needs_overlap=True,
        learns_from_treated_times=True,
        for_persistence=None,
        is_slow=lambda method: method.inference == "nuts" or method.filter == "particle",
        questions=(*QUESTIONS, "forecast"),
        prepare="jaxcausal.methods.transfer.preparation:prepare",
        settle="jaxcausal.methods.transfer.preparation:with_default_baseline",
        no_derivative=lambda method: (
            SAMPLED if method.inference == "nuts" or method.filter == "particle" else None
        ),
        compilation=Compilation(least_optimisation=_least_optimisation, padded_axes=_padded_axes),
        presenter="jaxcausal.methods.transfer.presenter:TransferPresenter",
    ),
)
