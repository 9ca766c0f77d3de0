"""What the rest of the library knows about the augmented synthetic control."""

from jaxcausal.core import registry
from jaxcausal.core.description import Description
from jaxcausal.methods.augmented.method import AugmentedFit, AugmentedSynth, residual_maker

registry.add(
    AugmentedSynth,
    Description(
        name="augmented-synth",
        title="Augmented synthetic control",
        assumptions=(
            "the blend of donors that tracked the treated outcome before would have gone on tracking it; the "
            "intervention did not reach the donors; nothing else changed the treated outcome at the same time"
        ),
        needs_controls=True,
        needs_history=True,
        takes_weights=True,
        takes_clusters=True,
        fills_covariates=False,
        learns_from_later_times=False,
        donors="donors",
        residuals=residual_maker,
        estimate_only={"draws": 0},
        stored={"AugmentedSynth": AugmentedSynth, "AugmentedFit": AugmentedFit},
        prepare="jaxcausal.methods.synth.preparation:prepare_donors",
        presenter="jaxcausal.methods.augmented.presenter:AugmentedPresenter",
    ),
)
