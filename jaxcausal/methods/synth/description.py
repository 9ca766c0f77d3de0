"""What the rest of the library knows about the synthetic controls."""

import dataclasses

from jaxcausal.core import registry
from jaxcausal.core.description import Description
from jaxcausal.methods.synth.classic import ClassicSynth
from jaxcausal.methods.synth.fit import SynthFit, Validation
from jaxcausal.methods.synth.refit import residual_maker
from jaxcausal.methods.synth.robust import RobustSynth


def _searched_importances(method: ClassicSynth) -> str | None:
    if method.predictors and method.importance is None:
        return "the search for the predictors' importances jumps with the data, unless importance= fixes them"
    return None


_CLASSIC = Description(
    name="classic-synth",
    title="Synthetic control",
    assumptions=(
        "the blend of donors that tracked the treated outcome before would have gone on tracking it; the "
        "intervention did not reach the donors; nothing else changed the treated outcome at the same time"
    ),
    stored={"ClassicSynth": ClassicSynth, "SynthFit": SynthFit},
    columns={"predictors": "predictors"},
    needs_controls=True,
    needs_overlap=True,
    needs_history=True,
    takes_weights=True,
    fills_covariates=False,
    learns_from_later_times=False,
    donors="donors",
    residuals=residual_maker,
    no_derivative=_searched_importances,
    prepare="jaxcausal.methods.synth.preparation:prepare_classic",
    presenter="jaxcausal.methods.synth.presenter:ClassicPresenter",
)
registry.add(ClassicSynth, _CLASSIC)
registry.add(
    RobustSynth,
    dataclasses.replace(
        _CLASSIC,
        name="synth",
        title="Robust synthetic control",
        stored={"RobustSynth": RobustSynth, "SynthFit": SynthFit, "Validation": Validation},
        columns={},
        needs_overlap=False,
        no_derivative=lambda _: None,
        prepare="jaxcausal.methods.synth.preparation:prepare",
        presenter="jaxcausal.methods.synth.presenter:RobustPresenter",
    ),
)
