"""What a method adds to a summary, a report and the tables. The defaults suit any `Method`."""

import pkgutil
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcausal.core.errors import counted
from jaxcausal.core.registry import describe
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Plot = Callable[..., "Figure"]


def sampler_run(study: StudyView) -> str:
    chains, draws = next(iter(study.fit.posterior.values())).shape[:2]
    return f"{counted(chains, 'chain')} of {draws:,} draws"


def presenter_for(method: Any) -> "Presenter":
    return pkgutil.resolve_name(describe(method).presenter)()


class Presenter:
    summary_tables: tuple[str, ...] = ()  # Short enough to print.

    def assumptions(self, study: StudyView) -> str:
        """What must hold for the estimate to be causal, as clauses joined by semicolons."""
        return describe(study.method).assumptions

    def subject(self, study: StudyView) -> str | None:
        """Whom the effect is averaged over, if not the treated units."""
        return None

    def unfitted_times(self, study: StudyView) -> slice:
        """Times before treatment that the model leaves out, so that its gap there says nothing."""
        return slice(0)

    def facts(self, study: StudyView) -> dict[str, str]:
        """Labelled lines about the fitted model."""
        return {}

    def remarks(self, study: StudyView) -> list[str]:
        """Further sentences for the plain-language paragraph."""
        return []

    def warnings(self, study: StudyView) -> list[str]:
        return []

    def grouping_problem(self, study: StudyView, column: str) -> str | None:
        """Why effects by this column would mislead, if they would."""
        return None

    def adjusted_trends(self, study: StudyView) -> list[float]:
        """If covariates alter its event study: the average effect, and then each step back from the start."""
        return []

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        return {}

    def plots(self, study: StudyView) -> dict[str, Plot]:
        """Functions of the study. The first line of each one's docstring is its caption in the report."""
        return {}

    def posterior_axes(self, study: StudyView) -> dict[str, dict[str, Sequence[Any]]]:
        """For entries of `fit.posterior`, the names and labels of the leading axes after chain and draw."""
        return {}
