"""From a panel to its units' series, and from their forecasts back to one effect."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxcausal.core.panel import Panel, covariate_names, stack_covariates
from jaxcausal.core.status import MIN_PRE_PERIOD, Fault, Status, fault, first_fault
from jaxcausal.methods.arima.series import Unit
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import safe_sqrt


class Roles(NamedTuple):
    """What each cell of the panel is used for."""

    treated: Bool[Array, "time unit"]
    seen: Bool[Array, "time unit"]
    covered: Bool[Array, "time unit"]  # Every covariate is known.

    @property
    def ever_treated(self) -> Bool[Array, " unit"]:
        return self.treated.any(axis=0)

    @property
    def active(self) -> Bool[Array, " time"]:
        return self.treated.any(axis=1)

    @property
    def counted(self) -> Bool[Array, "time unit"]:
        return self.treated & self.seen


def split_panel(panel: Panel, *, shift: bool, log: bool) -> tuple[Unit, Roles, Fault]:
    """Put units first. A shift is fitted up to the last treated time, a forecast before the first."""
    outcome, treated = panel.outcome, panel.treated
    time, seen = jnp.arange(len(outcome))[:, None], ~jnp.isnan(outcome)
    before = (time < jnp.argmax(treated, axis=0)) & seen
    fitted = seen & (time < len(outcome) - jnp.argmax(treated[::-1], axis=0)) if shift else before
    needed = (fitted | treated & seen) & treated.any(axis=0)
    covariates = stack_covariates(panel, covariate_names(panel))
    known = jnp.isfinite(covariates)
    found = first_fault(
        fault(Status.MISSING_COVARIATE, (~known & needed[:, :, None]).any(axis=(0, 1))),
        fault(Status.NONPOSITIVE_OUTCOME, (needed & (outcome <= 0)).any(axis=0) & log),
        fault(Status.SHORT_PRE_PERIOD, needed.any(axis=0) & (before.sum(axis=0) < MIN_PRE_PERIOD)),
    )
    outcome = jnp.log(jnp.where(outcome > 0, outcome, 1)) if log else jnp.where(seen, outcome, 0)
    dose = panel.treatment.T[:, :, None][:, :, : int(shift)]
    units = Unit(outcome.T, dose, jnp.where(known, covariates, 0).swapaxes(0, 1), fitted.T)
    return units, Roles(treated, seen, known.all(axis=2)), found


def scan_wanted(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    start: PyTree,
    items: PyTree,
    wanted: Bool[Array, " item"],
) -> tuple[PyTree, PyTree]:
    """`lax.scan` at no cost for an item that is not wanted, whose results are NaN, 0 or False."""
    first = jax.tree.map(lambda leaf: leaf[0], items)
    if len(wanted) == 1:
        end, result = step(start, first)
        return end, jax.tree.map(lambda leaf: leaf[None], result)
    step = jax.jit(step)
    shapes = jax.eval_shape(step, start, first)[1]
    blank = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan if x.dtype.kind == "f" else 0, x.dtype), shapes)

    def visit(carry: PyTree, inputs: tuple[PyTree, Array]) -> tuple[PyTree, PyTree]:
        item, want = inputs
        done = loops.cond(loops.any_lane(want), step, lambda carry, _: (carry, blank), carry, item)
        return jax.tree.map(lambda new, old: jnp.where(want, new, old), done, (carry, blank))

    return loops.inner_scan(visit, start, (items, wanted))


def mean_over_units(shares: Float[Array, "time unit"], values: Float[Array, "time unit"]) -> Array:
    """NaN where a member's value is, with finite gradients."""
    missing = jnp.isnan(values)
    mean = (shares * jnp.where(missing, 0, values)).sum(axis=1)
    return jnp.where((missing & (shares > 0)).any(axis=1), jnp.nan, mean)


def variance_of_sum(variances: Float[Array, "time unit"], correlation: Float[Array, ""]) -> Array:
    return (1 - correlation) * variances.sum(axis=1) + correlation * safe_sqrt(variances).sum(axis=1) ** 2
