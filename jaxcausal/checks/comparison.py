"""Several methods on one panel, with their errors on the same false starts."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.checks import time, trials
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Method, check_count
from jaxcausal.core.panel import Panel
from jaxcausal.core.registry import describe
from jaxcausal.core.status import Status
from jaxcausal.core.types import DaskClient
from jaxcausal_kernels import loops


class Comparison(eqx.Module):
    """The result of `compare`. A first axis runs over the methods.

    Attributes:
        status, culprit: As on a fit; they say why a method does not apply.
        effects: The average effect on the treated.
        placebos: Each method's placebos in time.
        shared: The false starts that every method with any placebo could fit.
        rmse: The size of the errors at those.

    Example:
        >>> jc.checks.compare([method], panel, key).ok.tolist()
        [True]
    """

    status: Int[Array, " method"]
    culprit: Int[Array, " method"]
    effects: Estimate
    rmse: Float[Array, " method"]
    shared: Bool[Array, " placebo"]
    placebos: time.TimePlacebos

    @property
    def ok(self) -> Bool[Array, " method"]:
        """Whether each method applies."""
        return self.status == int(Status.OK)


def compare(
    methods: Sequence[Method],
    panel: Panel,
    key: PRNGKeyArray,
    *,
    starts: int = 20,
    duration: ArrayLike | None = None,
    min_history: ArrayLike | None = None,
    executor: DaskClient | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Estimate the average effect on the treated with each method, and try all at the same false starts.

    Args:
        methods: A list of methods.
        panel: The data.
        key: Fixes all random draws.
        starts: The most false starts to try.
        duration: How many times each false treatment lasts. By default as long as the real one, but at most a
            quarter of the history.
        min_history: The fewest times before a false start; by default half the history.
        executor: A `dask.distributed.Client` to compute the fits on.
        progress: Whether to show a progress bar. By default only on a terminal, and for long work.

    Returns:
        The estimates and errors side by side.

    Example:
        >>> jc.checks.compare([method], panel, key).rmse.shape
        (1,)
    """
    if not isinstance(methods, Sequence) or not methods:
        raise ValueError("methods must be a list of one or more method objects.")
    for method in methods:
        trials.check_arguments(method, panel)
        if (estimand := describe(method).estimand_of(method)) != "att":
            raise ValueError(
                f"{type(method).__name__} has estimand={estimand!r}, but methods are compared on the effect "
                'on the treated. Give it estimand="att".'
            )
    planned = time.plan(panel, check_count("starts", starts), duration, min_history)
    return side_by_side([score(method, panel, key, planned, executor, progress) for method in methods])


Score = tuple[Array, Array, time.TimePlacebos]


def score(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    planned: trials.Trial,
    executor: DaskClient | None,
    progress: bool | None,
) -> Score:
    refits = trials.run_trials(method, panel, key, planned, executor, progress)
    return refits.status, refits.culprit, time.summarise(method.level, planned, refits)


@loops.program
def side_by_side(scores: Sequence[Score]) -> Comparison:
    statuses, culprits, placebos = jax.tree.map(lambda *leaves: jnp.stack(leaves), *scores)
    counts = (statuses[:, 0] == 0) & placebos.used.any(axis=1)
    shared = jnp.all(placebos.used | ~counts[:, None], axis=0) & counts.any()
    rmse = jnp.where(counts, jnp.sqrt(trials.mean_where(placebos.effects.value**2, shared)), jnp.nan)
    return Comparison(statuses[:, 0], culprits[:, 0], placebos.actual, rmse, shared, placebos)
