"""What did this intervention do? Causal inference for time series and panels in JAX.

Names load on first use, so importing the package is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcausal.version import __version__ as __version__

if TYPE_CHECKING:  # What editors and type checkers see.
    from jaxcausal import checks as checks
    from jaxcausal import extend as extend
    from jaxcausal import inference as inference
    from jaxcausal import kernels as kernels
    from jaxcausal import simulate as simulate
    from jaxcausal.checks.calibration import Calibrated as Calibrated
    from jaxcausal.core.batching import fit_many as fit_many
    from jaxcausal.core.effect import Effect as Effect
    from jaxcausal.core.errors import DataError as DataError
    from jaxcausal.core.errors import FitError as FitError
    from jaxcausal.core.errors import StudyWarning as StudyWarning
    from jaxcausal.core.estimate import Estimate as Estimate
    from jaxcausal.core.method import Fit as Fit
    from jaxcausal.core.method import Method as Method
    from jaxcausal.core.padding import stack as stack
    from jaxcausal.core.panel import Panel as Panel
    from jaxcausal.core.status import Status as Status
    from jaxcausal.methods.arima import CausalArima as CausalArima
    from jaxcausal.methods.arima import RegArima as RegArima
    from jaxcausal.methods.augmented import AugmentedSynth as AugmentedSynth
    from jaxcausal.methods.auto import Auto as Auto
    from jaxcausal.methods.completion import MatrixCompletion as MatrixCompletion
    from jaxcausal.methods.did import StaggeredDiD as StaggeredDiD
    from jaxcausal.methods.impact import CausalImpact as CausalImpact
    from jaxcausal.methods.imputation import BayesianImputation as BayesianImputation
    from jaxcausal.methods.sdid import SyntheticDiD as SyntheticDiD
    from jaxcausal.methods.spatial import SpatialImpact as SpatialImpact
    from jaxcausal.methods.structural import StructuralImpact as StructuralImpact
    from jaxcausal.methods.synth import ClassicSynth as ClassicSynth
    from jaxcausal.methods.synth import RobustSynth as RobustSynth
    from jaxcausal.methods.transfer import CausalTransfer as CausalTransfer
    from jaxcausal.study.analysis import analyze as analyze
    from jaxcausal.study.designing import design as design
    from jaxcausal.study.planning import plan as plan
    from jaxcausal.study.studies import Studies as Studies
    from jaxcausal.study.study import Study as Study
    from jaxcausal.study.study import load as load
    from jaxcausal.study.sweep_result import SweepResult as SweepResult
    from jaxcausal.study.sweeping import sweep as sweep
    from jaxcausal.study.tuning import Tuning as Tuning
    from jaxcausal.study.tuning import tune as tune
    from jaxcausal.sweeps.scores import score as score
    from jaxcausal_kernels.loops import plain as plain


_HOMES = {
    "core.batching": "fit_many",
    "core.effect": "Effect",
    "core.errors": "DataError FitError StudyWarning",
    "core.estimate": "Estimate",
    "core.method": "Fit Method",
    "core.padding": "stack",
    "core.panel": "Panel",
    "core.status": "Status",
    "checks.calibration": "Calibrated",
    "methods.arima": "CausalArima RegArima",
    "methods.augmented": "AugmentedSynth",
    "methods.auto": "Auto",
    "methods.completion": "MatrixCompletion",
    "methods.did": "StaggeredDiD",
    "methods.impact": "CausalImpact",
    "methods.imputation": "BayesianImputation",
    "methods.sdid": "SyntheticDiD",
    "methods.spatial": "SpatialImpact",
    "methods.structural": "StructuralImpact",
    "methods.synth": "ClassicSynth RobustSynth",
    "methods.transfer": "CausalTransfer",
    "study.analysis": "analyze",
    "study.designing": "design",
    "study.planning": "plan",
    "study.studies": "Studies",
    "study.study": "Study load",
    "study.sweep_result": "SweepResult",
    "study.sweeping": "sweep",
    "study.tuning": "Tuning tune",
    "sweeps.scores": "score",
}
_MODULES = {name: f"{__name__}.{home}" for home, names in _HOMES.items() for name in names.split()}
_MODULES["plain"] = "jaxcausal_kernels.loops"
_SUBPACKAGES = ("checks", "extend", "inference", "kernels", "simulate")

if not TYPE_CHECKING:  # To a type checker, this would make a misspelt name valid.
    __all__ = sorted([*_MODULES, *_SUBPACKAGES])

    def __getattr__(name: str) -> Any:
        if name in (*_SUBPACKAGES, "tables"):
            return importlib.import_module(f"{__name__}.{name}")
        if name in _MODULES:
            return getattr(importlib.import_module(_MODULES[name]), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
