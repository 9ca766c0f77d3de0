"""Seasons as a regression on known loadings, whose coefficients drift.

The coefficients are u[t] = T^-t x[t], which the transition leaves alone. A step then updates the covariance
in place, in half the time that shifting or rotating it takes. The likelihood is the same.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels.statespace.model import StateSpace, with_diffuse
from jaxcausal_kernels.statespace.steps import Problem, Shocks
from jaxcausal_kernels.statespace.transitions import Block, spans


def dummy_season_frame(seasons: int, duration: int, times: int) -> tuple[Int[Array, "time state"], Array]:
    """The loadings and shock under which static coefficients give the series of `dummy_seasons`."""
    season, state = jnp.arange(times)[:, None] // duration, jnp.arange(seasons - 1)

    def effect_of(later: int) -> Array:
        return (-(season + later) % seasons == state).astype(int)

    ends = jnp.arange(times)[:, None] % duration == duration - 1
    return jnp.where(season % seasons == 1, -1, effect_of(0)), jnp.where(ends, effect_of(1) - effect_of(2), 0)


def trigonometric_frame(period: float, harmonics: int, times: int) -> Float[Array, "time state"]:
    """The loadings under which static coefficients give the series of `trigonometric_seasons`."""
    turns = (jnp.arange(times)[:, None] * jnp.arange(1, harmonics + 1)) % period / period
    waves = jnp.stack([jnp.cos(2 * math.pi * turns), jnp.sin(2 * math.pi * turns)], axis=-1)
    return waves.reshape(times, -1)[:, : 2 * harmonics - (2 * harmonics == period)]


def rotations(period: float, harmonics: int, steps: int = 1) -> list[list[list[float]]]:
    """Each wave's transition over so many steps."""
    angles = (2 * math.pi * (j * steps % period) / period for j in range(1, harmonics + 1))
    return [[[math.cos(x), math.sin(x)], [-math.sin(x), math.cos(x)]] for x in angles]


def as_regression(problem: Problem) -> Problem:
    """The same likelihood, with every block that has a period at rest."""
    steps = problem.steps
    seasons = [(block, span) for block, span in spans(steps.transition.blocks) if block.period]
    if not seasons or steps.design.shape[1] > 1:
        return problem
    times, states, dtype = len(steps.seen), len(problem.flat), problem.flat.dtype
    design, state_cov, directions, variances = steps.design[:, 0], steps.state_cov, [], []
    for block, span in seasons:
        around = (0, 0), (span.start, states - span.stop)
        if block.kind == "pairs":
            loadings = _waves(block, times, dtype)
        else:
            cycle = dummy_season_frame(block.size + 1, 1, block.size + 1)
            loadings, shock = (jnp.resize(x.astype(dtype), (times, block.size)) for x in cycle)
            directions.append(jnp.pad(shock, around))
            variances.append(state_cov[:, span.start, span.start])
            state_cov = state_cov.at[:, span.start, span.start].set(0)
        design = design.at[:, span].set(0) + jnp.pad(loadings, around)
    shocks = Shocks(jnp.stack(directions, axis=1), jnp.stack(variances, axis=1)) if directions else None
    transition = steps.transition.with_seasons_at_rest()
    steps = steps._replace(transition=transition, design=design[:, None], state_cov=state_cov, shocks=shocks)
    return problem._replace(steps=steps)


def _waves(block: Block, times: int, dtype: jnp.dtype) -> Float[Array, "time state"]:
    """`trigonometric_frame` from two short tables, since a sine costs as much as a step of the filter."""
    length = math.isqrt(times) + 1
    fine = jnp.array([rotations(block.period, block.size // 2, t) for t in range(length)], dtype)
    coarse = jnp.array([rotations(block.period, block.size // 2, t * length) for t in range(length)], dtype)
    waves = coarse[:, None, :, 0, :1] * fine[:, :, 0] + coarse[:, None, :, 0, 1:] * fine[:, :, 1]
    return waves.reshape(-1, block.size)[:times]


def without_nested_starts(model: StateSpace) -> StateSpace:
    """Seasons whose waves all belong to longer diffuse ones start from zero, as 24 do within 168.

    That changes the log-likelihood by a constant. The data can then determine the diffuse states that are
    left, so the filter folds them in, and takes a third of the time.
    """
    waves = [
        ({round(j / block.period, 12) for j in range(1, (block.size + 1) // 2 + 1)}, span)
        for block, span in spans(model._layout.blocks if model._layout else ())
        if block.period and all(model.diffuse[span])
    ]
    nested = {i for own, x in waves if any(own < other for other, _ in waves) for i in range(x.start, x.stop)}
    return with_diffuse(model, tuple(flag and i not in nested for i, flag in enumerate(model.diffuse)))


def has_plain_seasons(model: StateSpace, blocks: tuple[Block, ...]) -> Bool[Array, ""]:
    """Whether the blocks that have a period are still as the components made them."""
    holds, dtype = jnp.array(True), model.design.dtype
    for block, span in spans(blocks):
        if not block.period:
            continue
        index, matrix = jnp.arange(block.size), model.transition[..., span, span]
        if block.kind == "pairs":
            found, expected = (
                matrix.reshape(*matrix.shape[:-1], -1, 2)[..., index, index // 2, :],
                rotations(block.period, block.size // 2),
            )
            holds &= (found == jnp.array(expected, dtype).reshape(-1, 2)).all()
            is_loaded, is_noisy = index % 2 == 0, index >= 0
        else:
            holds &= (matrix[..., 0, :] == -1).all()
            is_loaded = is_noisy = index == 0
        noise = jnp.eye(block.size, len(model.diffuse), span.start, dtype) * is_noisy[:, None]
        holds &= (
            model.state_cov[..., span, :] == model.state_cov[..., span.start, span.start, None, None] * noise
        ).all()
        holds &= (model.design[..., span] == is_loaded).all() & (model.state_offset[..., span] == 0).all()
    return holds
