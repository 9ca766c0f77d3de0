"""What the rest of the library knows about the spatial model."""

from jaxcausal.core import registry
from jaxcausal.core.description import Description
from jaxcausal.methods.spatial.fit import Selection, SpatialFit, TrendTest
from jaxcausal.methods.spatial.method import SpatialImpact

registry.add(
    SpatialImpact,
    Description(
        name="spatial",
        title="Spatial structural model",
        assumptions=(
            "the intervention did not affect the controls; each unit's relation to its controls would have "
            "stayed as it was; nothing else changed the treated units at the same time"
        ),
        stored={
            "SpatialImpact": SpatialImpact,
            "SpatialFit": SpatialFit,
            "TrendTest": TrendTest,
            "Selection": Selection,
        },
        columns={"coordinates": "numbers", "region": "label"},
        matrices={"graph": "square", "pools": "rows"},
        season="seasons",
        is_slow=lambda _: True,
        treats_all_by_default=True,
        prepare="jaxcausal.methods.spatial.preparation:prepare",
        presenter="jaxcausal.methods.spatial.presenter:SpatialPresenter",
    ),
)
