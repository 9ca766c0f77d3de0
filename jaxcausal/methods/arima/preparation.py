"""What the table's calendar says about the order search."""

from jaxcausal.methods.arima.method import CausalArima
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request


def prepare(method: CausalArima, data: Dataset, request: Request) -> tuple[CausalArima, Dataset]:
    timeline, season = data.timeline, data.timeline.season
    if season and method.family.searched and method.family.period == 1 and len(timeline) > 3 * season:
        data = data.with_notices(
            f"The search has no seasonal terms. If the {timeline.period}s follow a cycle, give the method "
            f"period={season} (--set period={season})."
        )
    return method, data
