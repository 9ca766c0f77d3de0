"""What the rest of the library knows about the spatial model."""

import numpy as np

from jaxcausal.core import registry
from jaxcausal.core.description import SAMPLED, Compilation, Description
from jaxcausal.core.padding import kept_axes, trimmed
from jaxcausal.core.panel import Panel
from jaxcausal.methods.spatial.fit import Selection, SpatialFit, TrendTest
from jaxcausal.methods.spatial.layout import slot_count
from jaxcausal.methods.spatial.method import SpatialImpact


def _padded_axes(method: SpatialImpact, panel: Panel) -> tuple[str, ...]:
    """Matrices over all the units, and a panel with no controls, have no room for more."""
    sized = method.max_treated is not None and method.max_treated < panel.outcome.shape[1]
    return ("time", "unit") if sized and method.pools is None else ("time",)


def _trim(method: SpatialImpact, fit: SpatialFit, panel: Panel, padded: Panel) -> SpatialFit:
    slots, units = slice(slot_count(method, panel)), panel.outcome.shape[1]
    fit = trimmed(fit, kept_axes(panel, padded) | {"slot": slots})
    for values in (fit.params, fit.posterior):
        values["coefficients"] = values["coefficients"][..., slots]
    # Covariates are numbered after the units.
    candidates = fit.selection.candidates
    candidates -= (candidates >= units) * np.int32(padded.outcome.shape[1] - units)
    return fit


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
        no_derivative=lambda _: SAMPLED,
        quick_options={"graph": [[1]], "draws": 200, "warmup": 50, "chains": 2, "test_draws": 10},
        draws_at_random=True,
        compilation=Compilation(least_optimisation=lambda _: 1, padded_axes=_padded_axes, trim=_trim),
        presenter="jaxcausal.methods.spatial.presenter:SpatialPresenter",
    ),
)
