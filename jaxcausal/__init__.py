"""What did this intervention do? Causal inference for time series and panels in JAX.

Names load on first use, so importing the package is quick and changes no JAX setting.
"""

import importlib
from typing import Any

from jaxcausal.version import __version__ as __version__

_HOMES = {
    "Panel": "panel",
    "Estimate": "estimate",
    "Effect": "effect",
    "Status": "status",
    "Fit": "method",
    "Method": "method",
    "fit_many": "batching",
    "CausalTransfer": "methods.transfer",
    "CausalArima": "methods.arima",
    "RegArima": "methods.arima",
    "RobustSynth": "methods.synth",
    "ClassicSynth": "methods.synth",
    "CausalImpact": "methods.impact",
    "BayesianImputation": "methods.imputation",
    "SpatialImpact": "methods.spatial",
    "score": "sweeps.scores",
    "sweep": "tables.sweeping",
    "SweepResult": "tables.sweeping",
    "DataError": "tables",
    "FitError": "tables",
    "Study": "tables",
    "StudyWarning": "tables",
    "analyze": "tables",
    "load": "tables",
    "plan": "tables",
}
_SUBPACKAGES = ("checks", "inference", "kernels", "simulate")

__all__ = sorted([*_HOMES, *_SUBPACKAGES])


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
