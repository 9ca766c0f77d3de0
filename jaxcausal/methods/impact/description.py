"""What the rest of the library knows about CausalImpact."""

from jaxcausal.core import registry
from jaxcausal.core.description import SAMPLED, Compilation, Description
from jaxcausal.core.panel import Panel
from jaxcausal.methods.impact.method import CausalImpact, ImpactFit
from jaxcausal.methods.impact.structure import Structure


def _season_lengths(method: CausalImpact) -> tuple[float, ...]:
    structure = method.structure
    return (structure.seasons * structure.duration, *(period for period, _ in structure.cycles))


def _padded_axes(method: CausalImpact, _: Panel) -> tuple[str, ...]:
    """NUTS magnifies rounding, and a dynamic regression draws noise for every regressor."""
    if method.inference == "nuts":
        return ()
    return ("time",) if method.structure.dynamic else ("time", "unit", "covariate")


registry.add(
    CausalImpact,
    Description(
        name="impact",
        title="CausalImpact",
        assumptions=(
            "the intervention did not affect the control series; their relation to the outcome would have "
            "stayed as it was; nothing else changed the outcome at the same time"
        ),
        stored={"CausalImpact": CausalImpact, "Structure": Structure, "ImpactFit": ImpactFit},
        season="seasons",
        for_persistence="a level that may wander, with prior_level_weight=0.1 (--set prior_level_weight=0.1)",
        season_lengths=_season_lengths,
        is_slow=lambda method: method.inference == "nuts",
        learns_from_later_times=False,
        takes_holidays=True,
        no_derivative=lambda _: SAMPLED,
        quick_options={"draws": 400},
        draws_at_random=True,
        compilation=Compilation(least_optimisation=lambda _: 1, padded_axes=_padded_axes),
        presenter="jaxcausal.methods.impact.presenter:ImpactPresenter",
    ),
)
