"""Recursions that are affine in what they carry, which a GPU runs on many stretches of time at once."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.platforms import Target

_SHORTEST = 64  # Fewer times save too few kernels.
_MOST_STATES = 48  # A stretch's `F` costs their cube a step.


def affine_scan(
    step: Callable[[Array, PyTree], tuple[Array, PyTree]],
    start: Float[Array, "state *column"],
    inputs: PyTree,
    transition: Callable[[PyTree], Float[Array, "state state"]],
    *,
    both_sides: bool = False,
) -> PyTree:
    """The stacked results of a scan whose step takes `x` to `F @ x + b`, where `F = transition(inputs[t])`.

    With `both_sides` it takes `x` to `F @ x @ F.T + b`. A batch too small to fill a GPU has its times cut
    into about sqrt(T) stretches, as lanes. Each stretch's own `F` and `b` then lead to the next one's start,
    so about 4 sqrt(T) steps run in sequence, for some three times the arithmetic.
    """
    times, one = len(jax.tree.leaves(inputs)[0]), loops.first_shapes(inputs)
    states = len(start)
    step_of, step_consts = loops.closure(step, start, one)
    transition_of, transition_consts = loops.closure(transition, one)

    def in_sequence(consts: tuple[PyTree, PyTree], start: Array, inputs: PyTree) -> PyTree:
        return loops.inner_scan(partial(step_of, consts[0]), start, inputs)[1]

    def in_stretches(consts: tuple[PyTree, PyTree], start: Array, inputs: PyTree) -> PyTree:
        functions = partial(step_of, consts[0]), partial(transition_of, consts[1])
        return _in_stretches(*functions, both_sides, start, inputs)

    def alternative(target: Target) -> Callable[..., PyTree] | None:
        has_room = target.platform == "gpu" and target.lanes <= loops.FULL_LANES["gpu"]
        # Reverse mode would store each stretch's matrices at every step.
        suits = not target.differentiated and times >= _SHORTEST and states <= _MOST_STATES
        return in_stretches if has_room and suits else None

    return loops.whole(in_sequence, alternative)((step_consts, transition_consts), start, inputs)


def _in_stretches(
    step: Callable, transition: Callable, both_sides: bool, start: Array, inputs: PyTree
) -> PyTree:
    times = len(jax.tree.leaves(inputs)[0])
    stretches = loops.grouped(inputs, math.isqrt(times // 2))

    def summarise(stretch: PyTree) -> tuple[Array, Array]:
        # Apart, since reverse mode can transpose only a loop that is linear in all that it carries.
        identity, zero = jnp.eye(len(start), dtype=start.dtype), jnp.zeros_like(start)
        matrix = loops.scan(lambda matrix, now: (transition(now) @ matrix, None), identity, stretch)[0]
        return matrix, loops.scan(lambda value, now: (step(value, now)[0], None), zero, stretch)[0]

    def cross(value: Array, summary: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, constant = summary
        return (matrix @ value @ matrix.T if both_sides else matrix @ value) + constant, value

    starts = loops.scan(cross, start, jax.vmap(summarise)(stretches))[1]
    results = jax.vmap(lambda start, stretch: loops.scan(step, start, stretch)[1])(starts, stretches)
    return loops.ungrouped(results, times)
