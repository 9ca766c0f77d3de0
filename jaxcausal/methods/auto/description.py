"""What the rest of the library knows about `Auto`."""

from jaxcausal.core import registry
from jaxcausal.core.description import Compilation, Description
from jaxcausal.methods.auto.method import Auto, AutoFit
from jaxcausal.methods.auto.recipes import Choices

registry.add(
    Auto,
    Description(
        name="auto",
        title="Auto",
        assumptions=(
            "the treated outcome would have gone on following its history and any controls, about as closely "
            "as the placebos did; the intervention did not reach the controls; nothing else changed the "
            "treated outcome at the same time"
        ),
        stored={"Auto": Auto, "AutoFit": AutoFit, "Choices": Choices},
        season="period",
        donors="donors",
        calibrated=True,
        for_persistence=None,
        needs_history=True,
        takes_weights=True,
        takes_clusters=True,
        uses_later_starters=lambda _: True,
        learns_from_later_times=False,
        takes_holidays=True,
        prepare="jaxcausal.methods.auto.preparation:prepare",
        compilation=Compilation(fast=True, padded_axes=lambda *_: ("time", "unit", "covariate")),
        presenter="jaxcausal.methods.auto.presenter:AutoPresenter",
    ),
)
