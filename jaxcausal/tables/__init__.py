"""Other addresses of `jaxcausal.analyze` and its companions. They load on first use."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcausal.core.errors import DataError, FitError, StudyWarning

if TYPE_CHECKING:
    from jaxcausal.study.analysis import analyze
    from jaxcausal.study.planning import plan
    from jaxcausal.study.study import Study, load

__all__ = ["DataError", "FitError", "Study", "StudyWarning", "analyze", "load", "plan"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(importlib.import_module("jaxcausal"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
