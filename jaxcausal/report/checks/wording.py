"""What the checks' reports share."""

from typing import Any

import numpy as np

from jaxcausal.core.method import level_of
from jaxcausal.core.registry import describe
from jaxcausal.core.status import Status
from jaxcausal.reading.dataset import Dataset
from jaxcausal.report import formats

FIELDS = ("value", "lower", "upper", "p_value")


def title(check: str, method: Any, data: Dataset) -> str:
    return f"{check}: {describe(method).title}, effect on {data.outcome_label}"


def header(check: str, method: Any, result: Any) -> dict[str, Any]:
    status = Status(int(result.status)).name.lower()
    return {"check": check, "method": describe(method).name, "status": status, "level": level_of(method)}


def columns(estimate: Any) -> dict[str, np.ndarray]:
    return {field: getattr(estimate, field) for field in FIELDS}


def names(data: Dataset, members: np.ndarray) -> str:
    return ", ".join(data.units[unit] for unit in np.flatnonzero(members))


def short(text: str, limit: int = 40) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def share(value: float) -> str:
    return "-" if np.isnan(value) else f"{100 * value:.0f}%"


def size(method: Any) -> str:
    """The test's size, such as "5%"."""
    return formats.level(round(1 - level_of(method), 7))
