"""Choosing the differences by tests and the other orders by an information criterion, all in one program."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcausal.methods.arima.differences import choose_differences
from jaxcausal.methods.arima.estimation import criteria, maximize_likelihood, starting_angles, too_short
from jaxcausal.methods.arima.orders import LONG_PERIOD, Family
from jaxcausal.methods.arima.result import Candidates
from jaxcausal.methods.arima.series import Series, Unit, arrange
from jaxcausal_kernels import loops
from jaxcausal_kernels.platforms import Target

# Ranking needs less accuracy than the final fit, which starts from the winner's optimum.
_TOLERANCE = 1e-4
_MAX_EVALUATIONS = 150


class Choice(NamedTuple):
    """A model's (p, q, P, Q) and (d, D), the data arranged for it, and where its fit starts."""

    terms: Int[Array, " 4"]
    differences: Int[Array, " 2"]
    series: Series
    start: Float[Array, " free"]


def given_model(family: Family, unit: Unit, terms: Int[Array, " 4"]) -> Choice:
    differences = jnp.asarray(family.max_differences, jnp.int32)
    series = arrange(family, unit, differences, jnp.asarray(family.has_drift))
    return Choice(terms, differences, series, starting_angles(family, series, terms))


def as_orders(
    terms: Int[Array, "*batch 4"], differences: Int[Array, " 2"], period: int
) -> tuple[Array, Array]:
    """(p, d, q) and (P, D, Q, period)."""
    p, q, seasonal_p, seasonal_q = jnp.moveaxis(terms, -1, 0)
    d, seasonal_d, length = (jnp.full_like(p, value) for value in (*differences, period))
    return jnp.stack([p, d, q], axis=-1), jnp.stack([seasonal_p, seasonal_d, seasonal_q, length], axis=-1)


def choose_model(family: Family, unit: Unit) -> tuple[Choice, Candidates | None]:
    terms = jnp.asarray(family.terms, jnp.int32)
    if not family.searched:
        return given_model(family, unit, terms[0]), None
    differences = choose_differences(family, lax.stop_gradient(unit))

    def score(drift: Array) -> tuple[Series, Array, dict[str, Array]]:
        series = arrange(family, unit, differences, drift)
        offered = ~drift | (differences.sum() == 1) | (family.drift is True)
        fit_all = loops.whole(partial(_fit_candidates, family, 1), partial(_in_lanes, family))
        angles, values = fit_all(lax.stop_gradient(series), offered)
        return series, angles, criteria(lax.stop_gradient(series), terms, values)

    drifts = jnp.asarray([False, True] if family.drift is None else [family.drift])
    series, angles, scores = lax.map(score, drifts)
    scores = {name: values.ravel() for name, values in scores.items()}
    # If every candidate failed this is the simplest, whose own fit then finds the reason.
    best = jnp.argmin(jnp.where(jnp.isfinite(scores[family.criterion]), scores[family.criterion], jnp.inf))
    series = jax.tree.map(lambda leaf: leaf[best // len(terms)], series)
    terms, drifts = jnp.tile(terms, (len(drifts), 1)), jnp.repeat(drifts, len(terms))
    table = Candidates(*as_orders(terms, differences, family.period), drifts, **scores)
    return Choice(terms[best], differences, series, angles.reshape(-1, family.free)[best]), table


def _parents(family: Family) -> np.ndarray:
    """For each candidate and factor, the candidate with one lag fewer, or else itself."""
    index = {terms: i for i, terms in enumerate(family.terms)}
    steps = np.eye(4, dtype=int)
    return np.array([[index.get(tuple(terms - step), i) for step in steps] for terms, i in index.items()])


def _generations(family: Family) -> list[list[int]]:
    """The candidates by their number of terms. Those of one generation do not depend on each other."""
    return [
        list(group)
        for _, group in itertools.groupby(range(len(family.terms)), lambda i: sum(family.terms[i]))
    ]


def _in_lanes(family: Family, target: Target) -> Callable[..., tuple[Array, Array]] | None:
    lanes = min(loops.room_for(target), max(map(len, _generations(family))))
    return None if lanes == 1 else partial(_fit_candidates, family, lanes)


def _fit_candidates(family: Family, lanes: int, series: Series, offered: Array) -> tuple[Array, Array]:
    """Fit from simplest to richest. Each starts at the best model nested in it, and so improves on that."""
    dtype, slot = series.levels.dtype, jnp.arange(family.free)
    all_terms, parents = jnp.asarray(family.terms, jnp.int32), jnp.asarray(_parents(family))
    simplest = starting_angles(family, series, all_terms[0]) if any(family.terms[0]) else 0
    if family.period > LONG_PERIOD:
        # Filtering gaps exactly costs the square of the season's length, so only the winner gets that.
        # Here the differences that they spoil count as zero.
        series = series._replace(complete=jnp.array(True))

    def fit(terms: Array, start: Array) -> tuple[Array, Array]:
        limits: dict[str, Any] = {"tolerance": _TOLERANCE, "max_evaluations": _MAX_EVALUATIONS}
        optimum = maximize_likelihood(family, series, terms, start, standard_errors=False, **limits)
        return optimum.params["angles"], optimum.log_likelihood

    def skip(terms: Array, start: Array) -> tuple[Array, Array]:
        return start, jnp.array(jnp.nan, dtype)

    def visit(angles: Array, values: Array, i: Array) -> tuple[Array, Array]:
        terms, nested = all_terms[i], values[parents[i]]
        factor = jnp.argmax(jnp.nan_to_num(nested, nan=-jnp.inf))
        inherited, new = angles[parents[i, factor]], jnp.cumsum(terms)[factor] - 1
        start = jnp.where(slot < new, inherited, jnp.where(slot > new, jnp.roll(inherited, 1), 0))
        start = jnp.where(jnp.isfinite(nested).any(), start, jnp.where(i == 0, simplest, 0))
        affordable = (i == 0) | (3 * terms.sum() + series.used.sum() <= series.sample_size.astype(int))
        wanted = offered & affordable & ~too_short(family, series, terms)
        best, value = loops.cond(loops.any_lane(wanted), fit, skip, terms, start)
        # On the unit circle the gradient vanishes, so no later search may start there.
        best = jnp.clip(jnp.arcsin(jnp.sin(best)), -1.4, 1.4)
        return best, jnp.where(wanted & jnp.isfinite(value), value, jnp.nan)

    def visit_group(found: tuple[Array, Array], group: Array) -> tuple[tuple[Array, Array], None]:
        one = partial(visit, *found)
        results = one(group[0]) if lanes == 1 else jax.vmap(one)(group)
        return jax.tree.map(lambda old, new: old.at[group].set(new), found, results), None

    groups = jnp.concatenate([loops.grouped(jnp.asarray(members), lanes) for members in _generations(family)])
    blank = jnp.zeros((len(all_terms), family.free), dtype), jnp.full(len(all_terms), jnp.nan, dtype)
    return loops.inner_scan(visit_group, blank, groups)[0]
