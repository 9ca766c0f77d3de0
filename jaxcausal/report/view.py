"""What words and plots may ask of a study."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol

import pandas as pd

from jaxcausal.checks.calibration.pooling import Calibration
from jaxcausal.core.effect import Effect
from jaxcausal.core.verdict import Verdict
from jaxcausal.reading.dataset import Dataset


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """How far trends would have to differ to overturn a verdict.

    Attributes:
        intervals: The `lower` and `upper` ends for the average effect, by restriction and bound.
        breakdown: For "relative_magnitudes" and "smoothness", the least bound at which the effect is not
            clear.
        steps, largest_step: How many changes in the gap before the start were read, and the largest.
    """

    intervals: pd.DataFrame
    breakdown: dict[str, float]
    steps: int
    largest_step: float


class StudyView(Protocol):
    """The part of `jaxcausal.Study` that is shown. That class lies a layer above, and explains these."""

    @property
    def fit(self) -> Any: ...
    @property
    def method(self) -> Any: ...
    @property
    def data(self) -> Dataset: ...
    @property
    def seed(self) -> int: ...
    @property
    def times(self) -> pd.Index: ...
    @property
    def units(self) -> tuple[str, ...]: ...
    @property
    def level(self) -> float: ...
    @property
    def notices(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def tables(self) -> tuple[str, ...]: ...
    @property
    def calibrated(self) -> Effect | None: ...
    @property
    def verdict(self) -> Verdict: ...
    @property
    def _own_verdict(self) -> Verdict: ...
    @property
    def _anticipation(self) -> Verdict | str | None: ...
    @property
    def _calibration(self) -> Calibration | str: ...
    @property
    def _findings(self) -> tuple[str, ...]: ...
    @property
    def _sensitivity(self) -> Sensitivity | None: ...
    def to_frame(self, table: str = "series") -> pd.DataFrame: ...
    def effects_by(self, by: str | Mapping[str, Any]) -> pd.DataFrame: ...
    def event_study(self) -> pd.DataFrame: ...
    def campaigns(self) -> pd.DataFrame: ...
    def forecast(
        self, steps: int, *, covariates: Mapping[str, Any] | None = None, treatment: Any = None
    ) -> pd.DataFrame: ...
