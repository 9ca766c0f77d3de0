"""Another address of the errors."""

from jaxcausal.core.errors import DataError, FitError, MissingExtraError, StudyWarning

__all__ = ["DataError", "FitError", "MissingExtraError", "StudyWarning"]
