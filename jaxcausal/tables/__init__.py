"""Files and data frames in, studies out. Names load on first use, so that `--help` stays quick."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcausal.tables.errors import DataError, FitError, StudyWarning

if TYPE_CHECKING:
    from jaxcausal.tables.analysis import analyze
    from jaxcausal.tables.planning import plan
    from jaxcausal.tables.study import Study, load

__all__ = ["DataError", "FitError", "Study", "StudyWarning", "analyze", "load", "plan"]
_HOMES = {"analyze": "analysis", "Study": "study", "load": "study", "plan": "planning"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
