"""What the table's calendar says about the season."""

from jaxcausal.core.method import replaced
from jaxcausal.methods.auto.method import Auto
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request


def prepare(method: Auto, data: Dataset, request: Request) -> tuple[Auto, Dataset]:
    season = data.timeline.season or (52 if data.timeline.period == "week" else 1)
    return replaced(method, calendar=season if data.history >= 2 * season else 1), data
