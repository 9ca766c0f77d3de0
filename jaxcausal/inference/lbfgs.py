"""Optax's L-BFGS in a flat loop with one call of the objective, which keeps compiled programs small."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcausal_kernels import loops

ValueAndGradient = Callable[[Array], tuple[Array, Array]]

_MEMORY = 12
_MAX_TRIALS = 20
_MAX_MOVE = 20.0  # In scaled units; a longer first trial is almost always wasted.


class Search(NamedTuple):
    position: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    direction: Float[Array, " n"]
    step: Float[Array, ""]
    bracket: Float[Array, " 2"]
    trials: Int[Array, ""]
    memory: PyTree
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]


class Resumed(NamedTuple):
    """What an earlier search has learnt."""

    direction: Float[Array, " n"]  # Of the first step, unless it is zero.
    free: Bool[Array, " n"]  # The other coordinates stay where they are.


def rounding(value: Float[Array, ""]) -> Float[Array, ""]:
    """How far two values of the objective can differ by chance."""
    return 16 * float(jnp.finfo(value.dtype).eps) * jnp.abs(value)


def minimize(
    objective: ValueAndGradient,
    start: Float[Array, " n"],
    max_evaluations: int | Array,
    tolerance: float,
    probes: Float[Array, "probe n"] | None = None,
    resumed: Resumed | None = None,
) -> tuple[Search, Float[Array, "probe n"] | None]:
    """Descend until the last step and the next both promise less than `tolerance`.

    Each pass tries one step and either accepts it by the weak Wolfe conditions or bisects. Further passes
    return the gradient at the end point plus each of `probes`.
    """
    dtype = start.dtype
    import optax  # A process that only loads kept programs need not wait for it.

    preconditioner = optax.scale_by_lbfgs(memory_size=_MEMORY)
    open_bracket = jnp.array([0, jnp.inf], dtype)

    def advance(search: Search, value: Array, gradient: Array) -> Search:
        position = search.position + search.step * search.direction
        first = search.evaluations == 0
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        slope, new_slope = search.gradient @ search.direction, gradient @ search.direction
        # Once rounding hides the decrease, the slope still shows whether the step overshot.
        noise = rounding(search.value)
        decreased = value <= search.value + 1e-4 * search.step * slope
        decreased = finite & (decreased | (value <= search.value + noise) & (new_slope <= -0.8 * slope))
        flattened = new_slope >= 0.9 * slope
        accepted = first | decreased & flattened
        felt, is_led, reach = gradient, jnp.array(False), jnp.asarray(_MAX_MOVE, dtype)
        if resumed is not None:
            felt, is_led = jnp.where(resumed.free, gradient, 0), first & resumed.direction.any()
            reach += 4 * jnp.abs(position).max()  # The units may be far too small.
            # A search that runs out of trials keeps what it has gained, for the next round to go on from.
            accepted |= (
                finite & (search.trials >= _MAX_TRIALS - 4) & (value < search.value - tolerance - noise)
            )

        update, memory = preconditioner.update(felt, search.memory, position)
        direction = -jnp.asarray(update) if resumed is None else jnp.where(is_led, resumed.direction, -update)
        promised = -(gradient @ direction) / 2
        enough = jnp.maximum(tolerance, noise / 64)
        settled = (promised <= enough) & (search.value - value <= enough + noise) & ~first
        moved = search._replace(
            position=position,
            value=value,
            gradient=gradient,
            direction=direction,
            step=jnp.minimum(1, reach / jnp.abs(direction).max()),
            bracket=open_bracket,
            trials=jnp.zeros_like(search.trials),
            memory=memory,
            converged=finite & (settled | (felt == 0).all() & ~is_led),
            stuck=~finite,
        )

        low = jnp.where(decreased, search.step, search.bracket[0])
        high = jnp.where(decreased, search.bracket[1], search.step)
        parabola = -slope * search.step**2 / (2 * (value - search.value - slope * search.step))
        shorter = jnp.clip(jnp.nan_to_num(parabola), 0.1 * high, 0.5 * high)
        exhausted = search.trials >= _MAX_TRIALS
        retried = search._replace(
            step=jnp.where(jnp.isinf(high), 4 * low, jnp.where(low > 0, (low + high) / 2, shorter)),
            bracket=jnp.stack([low, high]),
            trials=search.trials + 1,
            # No step helps. That is an optimum if what remains is within rounding or of no statistical note.
            converged=exhausted & (-slope / 2 <= jnp.maximum(1e-3, 16 * noise)),
            stuck=exhausted,
        )
        chosen = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, retried)
        return chosen._replace(evaluations=search.evaluations + 1)

    def searching(search: Search) -> Array:
        return ~search.converged & ~search.stuck & (search.evaluations < max_evaluations)

    def record(state: tuple, value: Array, gradient: Array) -> tuple:
        search, probed, gradients = state
        if gradients is None:
            return advance(search, value, gradient), probed, None
        going = searching(search)
        search = jax.tree.map(partial(jnp.where, going), advance(search, value, gradient), search)
        return search, probed + ~going, lax.dynamic_update_index_in_dim(gradients, gradient, probed, 0)

    def iterate(state: tuple) -> tuple:
        search, probed, _ = state
        move = search.step * search.direction
        if probes is not None:
            move = jnp.where(searching(search), move, probes[probed])
        return loops.whole(record)(state, *objective(search.position + move))

    zero, none, no = jnp.zeros((), dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    still = jnp.zeros_like(start)
    memory = jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf,
        preconditioner.init(start),
    )
    initial = Search(
        position=start,
        value=zero,
        gradient=still,
        direction=still,
        step=zero,
        bracket=open_bracket,
        trials=none,
        memory=memory,
        evaluations=none,
        converged=no,
        stuck=no,
    )
    passes = 0 if probes is None else len(probes)
    search, _, gradients = loops.while_loop(
        lambda state: searching(state[0]) | (state[1] < passes), iterate, (initial, none, probes)
    )
    return search, gradients
