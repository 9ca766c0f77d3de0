"""Groups of units whose states are independent of every other group's.

With shared states one block holds all units. With unit-specific states only treated units meet, through the
effect, so they make one block and each other unit is filtered alone, in a batch.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxcausal.methods.transfer.design import Columns
from jaxcausal.methods.transfer.settings import Model
from jaxcausal.methods.transfer.states import Side, join
from jaxcausal_kernels.structured.chain import Dynamics


class Block(eqx.Module):
    """The states are a baseline, shared if `units` is None and else one a unit, then the effect if any."""

    units: Int[Array, " member"] | None
    baseline: Side = eqx.field(static=True)
    effect: Side | None = eqx.field(static=True)

    def take(self, by_unit: Float[Array, "*shape unit"]) -> Float[Array, "*shape member"]:
        return by_unit if self.units is None else by_unit[..., self.units]

    def _baseline_rows(self, baseline: Array) -> Float[Array, "state member"]:
        rows = self.baseline.rows(self.take(baseline))
        if self.units is None:
            return rows
        return (jnp.eye(len(self.units), dtype=rows.dtype)[:, None] * rows).reshape(-1, len(self.units))

    def rows(self, columns: Columns) -> Float[Array, "state member"]:
        """One time's design for the block's units."""
        baseline, effect = columns.stacked()
        rows = self._baseline_rows(baseline)
        if self.effect is None:
            return rows
        return jnp.concatenate([rows, self.effect.rows(self.take(effect * columns.dose))])

    def loadings(
        self, columns: Columns, on_baseline: Float[Array, "sum unit"], on_effect: Float[Array, "sum unit"]
    ) -> Float[Array, "state sum"]:
        """This block's part in weighted sums of all units' baselines and effects of a unit dose."""
        baseline, effect = columns.stacked()
        loadings = self._baseline_rows(baseline) @ self.take(on_baseline).T
        if self.effect is None:
            return loadings
        return jnp.concatenate([loadings, self.effect.rows(effect) @ on_effect.T])

    def dynamics(self, baseline: Dynamics, effect: Dynamics) -> Dynamics:
        copies = 1 if self.units is None else len(self.units)
        return join([baseline] * copies + ([] if self.effect is None else [effect]))


def build_blocks(model: Model, ever_treated: Array) -> tuple[Block, ...]:
    baseline = Side(len(model.baseline) + 1, model.baseline_trend, model.baseline_seasons)
    effect = Side(len(model.effect) + 1, model.effect_trend, model.effect_seasons)
    if model.joint_units is None:
        return (Block(None, baseline, effect),)
    order = jnp.argsort(~ever_treated)
    joint = Block(order[: model.joint_units], baseline, effect)
    alone = Block(order[model.joint_units :, None], baseline, None)
    return (joint, alone) if len(order) > model.joint_units else (joint,)


def each_block(function: Callable[..., PyTree], blocks: tuple[Block, ...], *per_block: tuple) -> tuple:
    """`function` on the joint block, and vmapped over the lone units."""
    return tuple(
        (function if block.effect is not None else jax.vmap(function))(block, *arguments)
        for block, *arguments in zip(blocks, *per_block, strict=True)
    )


def total(results: tuple) -> PyTree:
    """The sum of `each_block`'s results."""
    joint, *alone = results
    return jax.tree.map(lambda one, many: one + many.sum(axis=0), joint, alone[0]) if alone else joint


def coefficients(blocks: tuple[Block, ...], states: tuple[Array, ...]) -> tuple[Array, Array]:
    """Baseline states (time, state, 1 or unit) and effect states (time, state), from the blocks' paths."""
    joint = blocks[0]
    assert joint.effect is not None
    baseline, effect = jnp.split(states[0], [states[0].shape[1] - joint.effect.size], axis=1)
    baseline = baseline.reshape(len(baseline), -1, joint.baseline.size).mT
    if joint.units is None:
        return baseline, effect
    baseline = jnp.concatenate([baseline, *(jnp.moveaxis(x, 0, -1) for x in states[1:])], axis=-1)
    return baseline[..., unit_places(blocks)], effect


def unit_places(blocks: tuple[Block, ...]) -> Int[Array, " unit"]:
    """Where each unit stands when the blocks' members are laid end to end."""
    return jnp.argsort(jnp.concatenate([jnp.ravel(block.units) for block in blocks]))  # type: ignore[arg-type]


def cell_values(
    blocks: tuple[Block, ...], columns: Columns, states: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Each cell's baseline and its effect of a unit dose, in standard units."""
    baseline, effect = coefficients(blocks, states)

    def combine(side: PyTree, own: tuple[Array, ...], values: Array) -> Array:
        # The rows of the identity say which states each column multiplies.
        by_column = jnp.einsum("sc,tsu->ctu", side.rows(jnp.eye(len(own), dtype=values.dtype)), values)
        return jnp.broadcast_to(
            sum(x * weight for x, weight in zip(own, by_column, strict=True)), columns.dose.shape
        )

    return (
        combine(blocks[0].baseline, columns.baseline, baseline),
        combine(blocks[0].effect, columns.effect, effect[..., None]),
    )
