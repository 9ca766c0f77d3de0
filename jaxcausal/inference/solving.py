"""The search for a minimum in unconstrained coordinates, and its implicit derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcausal.inference import curvature, lbfgs
from jaxcausal.inference.parameters import ParameterSpace
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise

_MAX_ROUNDS = 16
_LARGEST_BENT_UNIT = 0.5  # In a logarithm or a logit.


class Settings(NamedTuple):
    objective: Callable[[Array, list[Array]], tuple[Array, Array]]  # The value and gradient, given a closure.
    max_evaluations: int
    tolerance: float
    curvature: bool
    rescale: bool


class Solution(NamedTuple):
    position: Float[Array, " n"]
    value: Float[Array, ""]
    units: Float[Array, " n"]
    curvature: Float[Array, "n n"]  # In those units. Empty if it was not measured.
    converged: Array
    evaluations: Array


def _unmeasured(position: Array) -> Float[Array, "0 0"]:
    return jnp.zeros((0, 0), position.dtype)


def _descend(
    settings: Settings, closure: list[Array], origin: Array, units: Array, in_lanes: bool, **options: Any
) -> tuple[Solution, Float[Array, " n"]]:
    """One search in these units, and the gradient at its end.

    Within the search's own loop the probes compile to nothing more. As lanes they are all one pass.
    """

    def objective(point: Array) -> tuple[Array, Array]:
        value, gradient = settings.objective(origin + units * point, closure)
        return value, units * gradient

    probes = curvature.probes(origin) if settings.curvature or settings.rescale else None
    options = {"max_evaluations": settings.max_evaluations, "tolerance": settings.tolerance} | options
    found, probed = lbfgs.minimize(
        objective, jnp.zeros_like(origin), probes=None if in_lanes else probes, **options
    )
    if in_lanes and probes is not None:
        probed = loops.map_in_lanes(lambda move: objective(found.position + move)[1], probes)
    bend = (
        _unmeasured(origin)
        if probed is None
        else curvature.from_probes(found.gradient, probed, settings.rescale)
    )
    position = origin + units * found.position
    return Solution(position, found.value, units, bend, found.converged, found.evaluations), found.gradient


class _Round(NamedTuple):
    best: Solution
    judgement: curvature.Judgement
    free: Bool[Array, " n"]
    number: Int[Array, ""]
    is_last: Bool[Array, ""]


def _in_rounds(
    settings: Settings, closure: list[Array], origin: Array, space: ParameterSpace, in_lanes: bool
) -> Solution:
    """Search, measure the curvature where that ends, and go on in better units until it shows a minimum.

    A quasi-Newton search stops wherever its own picture of the curvature promises little. From a start of the
    wrong size that may be a saddle, a plateau, or a slope along which its steps are too short to matter.
    """
    is_folded, is_bent = space.flags("nonnegative"), ~space.flags("real", "nonnegative")

    def one(last: _Round) -> _Round:
        old, advice = last.best, last.judgement
        units = old.units * advice.rescaling
        # Probes must not cross the kink of an absolute value.
        units = jnp.where(is_folded & (units * old.position < 0), -units, units)
        budget = jnp.minimum(settings.max_evaluations - old.evaluations, 50 + 5 * len(origin))
        resumed = lbfgs.Resumed(advice.step * old.units / units, last.free)
        new, gradient = _descend(
            settings, closure, old.position, units, in_lanes, max_evaluations=budget, resumed=resumed
        )
        enough = jnp.maximum(100 * settings.tolerance, lbfgs.rounding(new.value))
        # One that presses against that kink is held there, or it would block every step of the others.
        is_pressing = gradient * units * jnp.where(new.position < 0, -1, 1) > 0
        free = ~(is_folded & is_pressing & (gradient * new.position / units <= enough))
        judgement = curvature.judge(
            gradient, new.curvature, jnp.where(is_bent, _LARGEST_BENT_UNIT / units, jnp.inf), free
        )
        is_minimum = judgement.is_measured & ~judgement.is_saddle & (judgement.remaining <= enough)
        # A kink, a curved ridge or rounding can look like a way down that a search then fails to find.
        is_fruitless = advice.is_measured & ~(old.value - new.value > enough) & ~is_minimum
        is_minimum |= is_fruitless & (new.converged | (advice.remaining <= 1e-3))
        evaluations = old.evaluations + new.evaluations
        best = loops.where(is_fruitless, old, new)
        is_finite = jnp.isfinite(best.value) & jnp.isfinite(gradient).all()
        is_spent = (evaluations >= settings.max_evaluations) | (last.number + 1 >= _MAX_ROUNDS)
        best = best._replace(converged=is_minimum & is_finite, evaluations=evaluations)
        return _Round(
            best, judgement, free, last.number + 1, is_minimum | is_fruitless | is_spent | ~is_finite
        )

    zero, ones, no, none = jnp.zeros((), origin.dtype), jnp.ones_like(origin), jnp.array(False), jnp.int32(0)
    start = Solution(origin, zero, space.scale, jnp.diag(ones), no, none)
    first = _Round(start, curvature.Judgement(ones, no, no, zero, 0 * ones), ones > 0, none, no)
    return loops.while_loop(lambda last: ~last.is_last, one, first).best


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(
    settings: Settings, origins: Float[Array, "start n"], space: ParameterSpace, closure: list[Array]
) -> Solution:
    """The best of the searches from each origin. Its flag and its count are floats, which have tangents."""

    def search(origin: Array, space: ParameterSpace, closure: list[Array], *, in_lanes: bool) -> Solution:
        if settings.rescale:
            found = _in_rounds(settings, closure, origin, space, in_lanes)
        else:
            found = _descend(settings, closure, origin, space.scale, in_lanes)[0]
        return jax.tree.map(lambda leaf: leaf.astype(origin.dtype), found)

    one = loops.whole(partial(search, in_lanes=False), loops.on_devices(partial(search, in_lanes=True)))
    if len(origins) == 1:
        return one(origins[0], space, closure)
    found = loops.map_in_lanes(lambda origin: one(origin, space, closure), origins)
    eligible = jnp.where(found.converged.any(), found.converged > 0, jnp.isfinite(found.value))
    best = jnp.argmin(jnp.where(eligible, found.value, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], found)._replace(evaluations=found.evaluations.sum())


@solve.defjvp
@precise
def _solve_jvp(
    settings: Settings, primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[PyTree, PyTree]:
    closure, change = primals[2], tangents[2]
    found = solve(settings._replace(curvature=True), *primals)
    position, units = found.position, found.units
    value_change, gradient_change = jax.jvp(partial(settings.objective, position), (closure,), (change,))[1]
    move = -units * (curvature.invert(found.curvature).matrix @ (units * gradient_change))

    def curvature_at(point: Array, closure: list[Array]) -> Array:
        points = point + units * jnp.pad(curvature.probes(point), ((1, 0), (0, 0)))
        gradients = units * lax.map(lambda x: settings.objective(x, closure)[1], points)
        return curvature.from_probes(gradients[0], gradients[1:], settings.rescale)

    moved = jax.tree.map(jnp.zeros_like, found)._replace(position=move, value=value_change)
    if settings.curvature or settings.rescale:
        return found, moved._replace(curvature=jax.jvp(curvature_at, (position, closure), (move, change))[1])
    return found._replace(curvature=_unmeasured(position)), moved._replace(curvature=_unmeasured(position))
