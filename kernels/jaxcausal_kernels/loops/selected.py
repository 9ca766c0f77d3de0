"""Work whose amount is traced, which is skipped also under `vmap` and can still be differentiated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxcausal_kernels.loops import flow
from jaxcausal_kernels.loops.indexing import store

Visit = Callable[[Any, Array], tuple[PyTree, PyTree]]


def for_selected(visit: Visit, shared: PyTree, selected: Bool[Array, " n"]) -> tuple[PyTree, PyTree]:
    """Call `visit(shared, index)`, which returns two pytrees of floats, for each selected index.

    The first results are summed. The second are stacked, with zeros for the indices not selected. The cost
    follows the number selected, also under `vmap`. `visit` must not close over a traced value.
    """
    return _loop(jax.jit(visit), shared, selected)  # Traced once, though needed for shapes too.


def _zeros(visit: Visit, shared: PyTree) -> tuple[PyTree, PyTree]:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, shared, jnp.zeros((), jnp.int32)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop(visit: Visit, shared: PyTree, selected: Array) -> tuple[PyTree, PyTree]:
    def step(state: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
        waiting, total, rows = state
        index = jnp.argmax(waiting).astype(jnp.int32)
        term, row = visit(shared, index)
        rows = store(rows, row, index)
        return waiting & (jnp.arange(len(waiting)) != index), jax.tree.map(jnp.add, total, term), rows

    total, row = _zeros(visit, shared)
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(selected), *leaf.shape)), row)
    return flow.while_loop(lambda state: state[0].any(), step, (selected, total, rows))[1:]


@_loop.defjvp
def _loop_jvp(visit: Visit, primals: tuple[PyTree, Array], tangents: tuple[PyTree, Any]) -> Any:
    """Reverse mode needs a loop of known length, so this one passes every index and skips most."""
    shared, selected = primals

    def every_index(shared: PyTree) -> tuple[PyTree, PyTree]:
        zeros = _zeros(visit, shared)

        @jax.checkpoint
        def step(total: PyTree, index: Array) -> tuple[PyTree, PyTree]:
            term, row = flow.cond(selected[index], lambda: visit(shared, index), lambda: zeros)
            return jax.tree.map(jnp.add, total, term), row

        return flow.inner_scan(step, zeros[0], jnp.arange(len(selected), dtype=jnp.int32))

    return jax.jvp(every_index, (shared,), (tangents[0],))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def update_if(
    update: Callable[[Any, Any], PyTree], needed: Bool[Array, ""], shared: PyTree, state: PyTree
) -> PyTree:
    """`update(shared, state)` if needed, else `state`. Unlike `cond`, a batch with no need pays nothing."""
    return flow.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(needed), update(shared, carry[1])),
        (needed, state),
    )[1]


@update_if.defjvp
def _update_jvp(update: Callable[[Any, Any], PyTree], primals: tuple, tangents: tuple) -> Any:
    branch = partial(flow.cond, primals[0], update, lambda _, state: state)
    return jax.jvp(branch, primals[1:], tangents[1:])
