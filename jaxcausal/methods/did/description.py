"""What the rest of the library knows about staggered difference in differences."""

from jaxcausal.core import registry
from jaxcausal.core.description import Description
from jaxcausal.methods.did.method import DidFit, StaggeredDiD

registry.add(
    StaggeredDiD,
    Description(
        name="did",
        title="Staggered difference in differences",
        assumptions=(
            "without the intervention the treated units would have changed as their controls did, given any "
            "covariates; nobody reacted before the start; the intervention did not reach the controls"
        ),
        columns={"cluster": "label"},
        learns_from_later_times=False,
        needs_history=True,
        takes_weights=True,
        takes_clusters=True,
        cluster="cluster",
        uses_later_starters=lambda method: method.controls == "not-yet",
        stored={"StaggeredDiD": StaggeredDiD, "DidFit": DidFit},
        prepare="jaxcausal.methods.did.preparation:prepare",
        presenter="jaxcausal.methods.did.presenter:DidPresenter",
    ),
)
