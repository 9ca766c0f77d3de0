"""Conformal inference for synthetic controls (Chernozhukov, Wüthrich and Zhu 2021)."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcausal.checks.trials import Result, check_arguments, mean_where
from jaxcausal.core import registry
from jaxcausal.core.method import Fit, Method, check_count
from jaxcausal.core.panel import Panel
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise

_HALVINGS = 40
# Effects tried on each side, in standard errors. One that is accepted at the last has no bound.
_DISTANCES = (*(step / 4 for step in range(1, 33)), *(8 * 1.5**step for step in range(1, 17)))


class Conformal(Result):
    """The result of `conformal`.

    Attributes:
        status, culprit: As on a fit. With too few times for the level the status is TOO_FEW_PLACEBOS, and the
            interval is unbounded.
        value: The average effect that the test accepts best.
        lower, upper: The span of those that it accepts.
        p_value: The largest over the effects from zero outwards, away from `value`, so the interval excludes
            zero exactly when `p_value <= 1 - level`.
        permutations: How many were compared.
        effects, p_values: The test, traced over a grid.

    Example:
        >>> int(jc.checks.conformal(method, panel, key).permutations)
        40
    """

    value: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    p_value: Float[Array, ""]
    permutations: Array
    effects: Float[Array, " effect"]
    p_values: Float[Array, " effect"]


def conformal(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    *,
    permutations: int | None = None,
    constant: bool = False,
) -> Conformal:
    """Test each effect by removing it, refitting on all times, and asking if the treated ones stand out.

    The treated times enter the refit through their mean, so the effect need not be constant. The statistic is
    the size of their mean residual. Several treated units, which must share their treated times, are averaged
    first.

    Args:
        method: One that offers residuals, as the synthetic controls do.
        panel: The data.
        key: Fixes all random draws.
        permutations: By default the statistic is compared with every cyclic shift of the residuals, which
            suits a stationary series. So many random permutations give finer p-values, but need independent
            residuals.
        constant: Refit on each treated time instead, which is sharper but tests one effect for all of them.

    Returns:
        The interval and the p-value.

    Example:
        >>> round(float(jc.checks.conformal(method, panel, key).value))
        2
    """
    check_arguments(method, panel)
    permutations = None if permutations is None else check_count("permutations", permutations)
    if (residual_maker := registry.describe(method).residuals) is None:
        able = " or ".join(registry.offering(lambda other: other.residuals).values())
        raise ValueError(
            f"Conformal inference needs {able}, not {type(method).__name__}. Use placebos in time instead."
        )
    return _invert(residual_maker, permutations, method.fit(panel, key), panel, key, method.level, constant)


def _bisect(holds: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """The last point found to hold, going from one that does to one that does not."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        good = holds(middle)
        return jnp.where(good, middle, ends[0]), jnp.where(good, ends[1], middle)

    return loops.fori_loop(0, _HALVINGS, halve, (inside, outside))[0]


def _rearranged(
    used: Bool[Array, " time"], after: Bool[Array, " time"], key: PRNGKeyArray, permutations: int | None
) -> tuple[Bool[Array, "permutation time"], Bool[Array, " permutation"]]:
    """Which times each permutation calls treated, and which permutations count. The first changes nothing."""
    count, place = used.sum(), jnp.cumsum(used) - 1
    packed = after[jnp.argsort(~used, stable=True)]
    if permutations is None:
        shifts = jnp.arange(len(used))
        return packed[(place + shifts[:, None]) % jnp.maximum(count, 1)] & used, shifts < count
    ranks = jnp.argsort(jnp.argsort(jnp.where(used, jax.random.uniform(key, (permutations, len(used))), 2)))
    return jnp.vstack([after, ranks < after.sum()]), jnp.ones(permutations + 1, bool)


@partial(loops.program, static_argnums=(0, 1))
@precise
def _invert(
    residual_maker: Callable[..., Callable[[Array], Array]],
    permutations: int | None,
    fit: Fit,
    panel: Panel,
    key: PRNGKeyArray,
    level: Array,
    constant: Array,
) -> Conformal:
    active, dtype = fit.effect.active, panel.outcome.dtype
    treated = panel.treated.any(axis=0)
    series = mean_where(panel.outcome, treated)
    used = (active | (jnp.cumsum(active) == 0)) & ~jnp.isnan(series) & ~jnp.isnan(fit.effect.counterfactual)
    after = active & used
    residuals_of = residual_maker(fit, used, after & ~jnp.asarray(constant))
    marks, counts = _rearranged(used, after, key, permutations)
    weights, total = marks.astype(dtype), counts.sum().astype(dtype)

    def residuals(effect: Array) -> Array:
        return residuals_of(series - effect * after)

    def p_value(effect: Array) -> Array:
        gaps = residuals(effect)
        sums = jnp.abs(weights @ gaps)
        return jnp.sum(counts & (sums >= sums[0] - 1e-6 * jnp.abs(gaps).max())).astype(dtype) / total

    def accepted(p: Array) -> Array:
        return p > 1 - level + 1e-6

    estimate = fit.effect.overall.value
    spread = jnp.sqrt(mean_where((series - fit.effect.counterfactual - estimate * after) ** 2, used))
    error = jnp.maximum(
        spread / jnp.sqrt(after.sum().astype(dtype)), 8 * jnp.finfo(dtype).eps * jnp.abs(estimate)
    )
    distances = error * jnp.asarray(_DISTANCES, dtype)
    reach = distances[-1]
    value = _bisect(lambda effect: weights[0] @ residuals(effect) >= 0, estimate - reach, estimate + reach)

    # Zero is among the effects tried, which makes the interval and the p-value agree.
    effects = jnp.sort(jnp.concatenate([value - distances, jnp.stack([value, 0 * value]), value + distances]))
    p_values = jnp.where(effects == value, 1, lax.map(p_value, effects))
    inside, last = accepted(p_values), len(effects) - 1
    ends = jnp.stack([jnp.argmax(inside), last - jnp.argmax(inside[::-1])])
    beyond = jnp.clip(ends + jnp.array([-1, 1]), 0, last)
    bounds = lax.map(
        lambda pair: _bisect(lambda effect: accepted(p_value(effect)), *pair),
        (effects[ends], effects[beyond]),
    )
    lower, upper = jnp.where(ends == beyond, jnp.array([-jnp.inf, jnp.inf], dtype), bounds)
    largest = jnp.max(jnp.where(jnp.sign(effects) * jnp.sign(value) <= 0, p_values, 0))

    unusable = first_fault(
        Fault(fit.status, fit.culprit),
        fault(Status.UNEQUAL_TREATMENT_TIMES, treated & (panel.treated != active[:, None]).any(axis=0)),
        fault(Status.NO_TREATED_OUTCOME, ~after.any()),
    )
    found = first_fault(unusable, fault(Status.TOO_FEW_PLACEBOS, accepted(1 / total)))
    value, lower, upper, largest, p_values = (
        jnp.where(unusable.status == 0, x, jnp.nan) for x in (value, lower, upper, largest, p_values)
    )
    return Conformal(*found, value, lower, upper, largest, counts.sum(), effects, p_values)
