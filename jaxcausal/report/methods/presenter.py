"""What a method needs from a table, and what it adds to a summary. The defaults suit any `Method`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcausal.tables.errors import counted
from jaxcausal.tables.reading.dataset import Dataset
from jaxcausal.tables.reading.request import Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcausal.tables.study import Study

Plot = Callable[..., "Figure"]


def sampler_run(study: "Study") -> str:
    chains, draws = next(iter(study.fit.posterior.values())).shape[:2]
    return f"{counted(chains, 'chain')} of {draws:,} draws"


class Presenter:
    title = "Estimate"
    treats_all_by_default = False  # Whether a start with no treated unit named applies to all.
    learns_from_later_times = True  # Whether untreated outcomes after a treatment enter the fit.
    summary_tables: tuple[str, ...] = ()  # Short enough to print.

    def seasons(self, method: Any) -> Sequence[float]:
        """Season lengths in steps, which the grid of dates must not shift."""
        return ()

    def extend_request(self, method: Any, request: Request) -> Request:
        """Add the columns that the method itself names."""
        return request

    def prepare(self, method: Any, data: Dataset, request: Request) -> tuple[Any, Dataset]:
        """Settle what depends on both the method and the data."""
        return method, data

    def assumptions(self, study: "Study") -> str:
        """What must hold for the estimate to be causal, as clauses joined by semicolons."""
        return "the method's model describes what would have happened without the intervention"

    def subject(self, study: "Study") -> str | None:
        """Whom the effect is averaged over, if not the treated units."""
        return None

    def unfitted_times(self, study: "Study") -> slice:
        """Times before treatment that the model leaves out, so that its gap there says nothing."""
        return slice(0)

    def facts(self, study: "Study") -> dict[str, str]:
        """Labelled lines about the fitted model."""
        return {}

    def remarks(self, study: "Study") -> list[str]:
        """Further sentences for the plain-language paragraph."""
        return []

    def warnings(self, study: "Study") -> list[str]:
        return []

    def tables(self, study: "Study") -> dict[str, pd.DataFrame]:
        return {}

    def plots(self, study: "Study") -> dict[str, Plot]:
        """Functions of the study. The first line of each one's docstring is its caption in the report."""
        return {}

    def posterior_axes(self, study: "Study") -> dict[str, dict[str, Sequence[Any]]]:
        """For entries of `fit.posterior`, the names and labels of the leading axes after chain and draw."""
        return {}
