"""What the rest of the library knows about `StructuralImpact`."""

from jaxcausal.core import registry
from jaxcausal.core.description import Compilation, Description
from jaxcausal.core.panel import Panel
from jaxcausal.methods.structural.method import Candidates, StructuralImpact, StructuralImpactFit
from jaxcausal_kernels.statespace.component import Term


def _padded_axes(method: StructuralImpact, _: Panel) -> tuple[str, ...]:
    """A user's components may have a length of their own."""
    return () if method.terms else ("time",) if method.controls == "each" else ("time", "unit")


registry.add(
    StructuralImpact,
    Description(
        name="structural",
        title="Structural model",
        assumptions=(
            "the series would have gone on as it did before, in the same relation to any controls and "
            "covariates; the intervention did not affect those; nothing else changed it at the same time"
        ),
        stored={
            "StructuralImpact": StructuralImpact,
            "StructuralImpactFit": StructuralImpactFit,
            "Candidates": Candidates,
            "Term": Term,
        },
        columns={"covariates": "regressors", "exposure": "amount", "trials": "amount"},
        season="period",
        season_lengths=lambda method: method.period or method.calendar or (1,),
        exposure="exposure",
        models_counts=lambda method: method.has_counts,
        takes_holidays=True,
        for_persistence=None,
        learns_from_later_times=False,
        quick_options={"trend": "level", "ar": 0, "controls": True},
        compilation=Compilation(least_optimisation=lambda _: 1, padded_axes=_padded_axes),
        prepare="jaxcausal.methods.structural.preparation:prepare",
        presenter="jaxcausal.methods.structural.presenter:StructuralPresenter",
    ),
)
