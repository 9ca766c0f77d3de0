"""What the rest of the library knows about CausalImpact."""

from jaxcausal.core import registry
from jaxcausal.core.description import Description
from jaxcausal.methods.impact.method import CausalImpact, ImpactFit
from jaxcausal.methods.impact.structure import Structure


def _season_lengths(method: CausalImpact) -> tuple[float, ...]:
    structure = method.structure
    return (structure.seasons * structure.duration, *(period for period, _ in structure.cycles))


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
        presenter="jaxcausal.methods.impact.presenter:ImpactPresenter",
    ),
)
