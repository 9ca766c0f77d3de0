"""`tune`: a method's options, chosen on placebos in the user's own data."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcausal.checks.trials import check_arguments
from jaxcausal.checks.tuning import Race, race
from jaxcausal.core.method import Method, check_count
from jaxcausal.core.options import with_options
from jaxcausal.core.panel import Panel
from jaxcausal.core.registry import describe
from jaxcausal.core.status import Status
from jaxcausal.sweeps.axes import make_axes
from jaxcausal_kernels import loops

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxcausal.report.checks.check import Check


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """What `tune` returns.

    Attributes:
        best: The method with the best options.
        options: Those options.
        errors: Each candidate's, in the grid's order, and NaN for one that failed.

    Example:
        >>> tuned.best.rank == tuned.options["rank"], tuned.errors.shape
        (True, (3,))
    """

    best: Method
    options: dict[str, Any]
    errors: np.ndarray
    _settings: list[dict[str, Any]]
    _race: Race
    _best: int

    @cached_property
    def _check(self) -> "Check":
        from jaxcausal.report.checks.tuning import tuning

        return tuning(self._race, self._settings, self._best, describe(self.best).title)

    def to_frame(self) -> "pd.DataFrame":
        """Every candidate, in the grid's order.

        Returns:
            Its options and `error`; its `excess` over the best, with the paired standard error `se`; how many
            `placebos` it ran and its `failures` on them; and its `status`.

        Example:
            >>> list(tuned.to_frame())
            ['rank', 'error', 'excess', 'se', 'placebos', 'failures', 'status']
        """
        return self._check.to_frame().reset_index()

    def plot(self) -> "Figure":
        """Draw the candidates' errors, each with its uncertainty against the best.

        Returns:
            A matplotlib figure.

        Example:
            >>> tuned.plot().savefig("tuning.png")
        """
        return self._check.plot()

    def __repr__(self) -> str:
        return repr(self._check)


def tune(
    method: Method,
    panel: Panel,
    grid: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]],
    key: PRNGKeyArray,
    *,
    placebos: int = 40,
    drop: bool = True,
    executor: Any = None,
    progress: bool | None = None,
) -> Tuning:
    """Choose a method's options by its errors on placebos: false treatments that copy the real one.

    No fit sees a treated outcome, and every candidate gets the same placebos. A candidate's error is the root
    mean square of its false effects, at the treated units' scale, averaged over the placebos.

    Args:
        method: Any method. The options that the grid does not name stay as they are.
        panel: The data, with the real treatment. A study has its own as `panel`.
        grid: Values for each option, or a list of dicts of options. Numbers share one compiled program.
        key: Fixes all random draws.
        placebos: The most to use.
        drop: Whether, among over eight candidates, clear losers stop early.
        executor: A `dask.distributed.Client` to compute the fits on.
        progress: Whether to show a progress bar. By default only on a terminal, and for long work.

    Returns:
        The best method, and every candidate's error.

    Example:
        >>> jc.tune(tuned.best, panel, {"rank": [2, 99]}, key).best.rank
        2
    """
    check_arguments(method, panel)
    if loops.is_traced(method, panel, key):
        raise ValueError(
            "tune returns a method of its choosing, so it cannot be used under jit, vmap or grad."
        )
    if not (axes := make_axes(grid, None)):
        raise ValueError("grid must name an option and its values, such as {'rank': [1, 2, 4]}.")
    combinations = itertools.product(*(axis.settings for axis in axes))
    settings = [{name: x for part in parts for name, x in part.items()} for parts in combinations]
    if not np.any(panel.treatment):
        raise ValueError(
            f"{Status.NO_TREATED_UNIT.message} The placebos copy the treatment, real or planned."
        )
    candidates = [with_options(method, setting) for setting in settings]
    found = race(
        candidates,
        panel,
        key,
        check_count("placebos", placebos, 2),
        drop,
        executor=executor,
        progress=progress,
    )
    if found.status.all():
        raise ValueError(f"No candidate could be fitted to the placebos. {Status(found.status[0]).message}")
    best = int(np.nanargmin(np.where(found.dropped, np.nan, found.error)))
    return Tuning(candidates[best], settings[best], found.error, settings, found, best)
