"""What the rest of the library knows about synthetic difference in differences."""

from jaxcausal.core import registry
from jaxcausal.core.description import Description
from jaxcausal.methods.sdid.method import SdidFit, SyntheticDiD

registry.add(
    SyntheticDiD,
    Description(
        name="sdid",
        title="Synthetic difference in differences",
        assumptions=(
            "the blend of donors that ran parallel to the treated outcome before would have gone on doing "
            "so; the intervention did not reach the donors; nothing else changed the treated outcome at the "
            "same time"
        ),
        needs_controls=True,
        needs_history=True,
        takes_weights=True,
        takes_clusters=True,
        learns_from_later_times=False,
        donors="donors",
        estimate_only={"draws": 0},
        stored={"SyntheticDiD": SyntheticDiD, "SdidFit": SdidFit},
        prepare="jaxcausal.methods.synth.preparation:prepare_donors",
        presenter="jaxcausal.methods.sdid.presenter:SdidPresenter",
    ),
)
