"""Stable matrices, whose eigenvalues lie inside the unit circle, from free parameters (Roy et al. 2016).

With `V = L diag(exp(l)) L'` and `O` orthogonal, `root(V) @ O @ inv(root(V + I))` is stable, as `U = V + I`
solves `U = Phi U Phi' + I`. The roots are Cholesky factors, and `O` is the Cayley transform of a
skew-symmetric `G`, with its first row negated or not. One square array holds the parameters: `L` below the
diagonal, `l` on it and `G` above it. Almost every stable matrix has exactly one such array and sign.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.products import matmul
from jaxcausal_kernels.linalg.whitening import whitener
from jaxcausal_kernels.platforms import Target

_SHORTEST_STEP = 0.1
_LONGEST_STEP = 5.0
_AHEAD = 4  # Metropolis steps that a GPU takes at once.


def stable_matrix(parameters: Float[Array, "n n"], reflect: ArrayLike = False) -> Float[Array, "n n"]:
    """The stable matrix of any real parameters. Its determinant is negative if `reflect`."""
    identity = jnp.eye(len(parameters), dtype=parameters.dtype)
    root = (jnp.tril(parameters, -1) + identity) * jnp.exp(jnp.diagonal(parameters) / 2)
    skew = jnp.triu(parameters, 1) - jnp.triu(parameters, 1).T
    inverse_root = whitener(identity + matmul(skew.T, skew))[1]
    rotation = 2 * matmul(matmul(identity - skew, inverse_root.T), inverse_root) - identity
    signed = jnp.where((jnp.arange(len(root)) == 0) & jnp.asarray(reflect, bool), -root, root)
    return matmul(matmul(signed, rotation), whitener(matmul(root, root.T) + identity)[1])


class Stable(NamedTuple):
    """A stable matrix with what it was made from. Rows and columns that are not in use are zero."""

    parameters: Float[Array, "*batch n n"]
    reflect: Bool[Array, "*batch"]
    matrix: Float[Array, "*batch n n"]


def make_stable(parameters: Float[Array, "n n"], reflect: Bool[Array, ""], size: ArrayLike) -> Stable:
    """Use the leading `size` rows and columns, so that matrices of several sizes can share one shape."""
    used = jnp.arange(len(parameters)) < size
    parameters = jnp.where(used[:, None] & used, parameters, 0)
    return Stable(parameters, reflect, jnp.where(used[:, None] & used, stable_matrix(parameters, reflect), 0))


def diagonal_stable(log_variances: Float[Array, " n"], reflect: Bool[Array, ""], size: ArrayLike) -> Stable:
    """`make_stable` of a diagonal array, in closed form."""
    index, identity = jnp.arange(len(log_variances)), jnp.eye(len(log_variances), dtype=log_variances.dtype)
    entries = jnp.where((index == 0) & reflect, -identity, identity) * jnp.sqrt(jax.nn.sigmoid(log_variances))
    return Stable(
        jnp.where(index < size, identity * log_variances, 0), reflect, jnp.where(index < size, entries, 0)
    )


def update_stable(
    current: Stable,
    size: ArrayLike,
    log_prior: Callable[[Stable], Array],
    regression: tuple[Float[Array, "n n"], Float[Array, "n n"], Float[Array, "n n"]],
    normals: Float[Array, " step"],
    uniforms: Float[Array, "step 3"],
) -> Stable:
    """Metropolis steps for the matrix of a VAR(1), given the first value of the series.

    `regression` holds the sums of `x[t] x[t]'` and of `x[t + 1] x[t]'`, and the shocks' precision. Each step
    moves one parameter or flips the sign. Its length is random over a wide range, so nothing needs tuning.
    """
    squares, cross, precision = regression
    index = jnp.arange(len(squares))

    def log_density(state: Stable) -> Array:
        fit = matmul(precision, state.matrix) * (cross - matmul(state.matrix, squares) / 2)
        return fit.sum() + log_prior(state)

    entries = (uniforms[:, 0] * jnp.asarray(size * size + 1, uniforms.dtype)).astype(jnp.int32)
    lengths = normals * _LONGEST_STEP * (_SHORTEST_STEP / _LONGEST_STEP) ** uniforms[:, 1]
    moves = jnp.where(index[:, None] * size + index == entries[:, None, None], lengths[:, None, None], 0)
    density_of, consts = loops.closure(log_density, current)

    def run(ahead: int, consts: list[Array], current: Stable, size: Array, steps: _Steps) -> Stable:
        step = partial(_step if ahead == 1 else _steps_at_once, partial(density_of, consts), size)
        steps = steps if ahead == 1 else loops.grouped(steps, ahead)
        return loops.scan(step, (current, density_of(consts, current)), steps)[0][0]

    def alternative(target: Target) -> Callable[..., Stable] | None:
        has_room = target.platform == "gpu" and loops.room_for(target) >= _AHEAD
        return partial(run, math.gcd(len(normals), _AHEAD)) if has_room else None

    steps = _Steps(moves, entries == size * size, jnp.log(uniforms[:, 2]))
    return loops.whole(partial(run, 1), alternative)(consts, current, jnp.asarray(size), steps)


class _Steps(NamedTuple):
    move: Float[Array, "*step n n"]
    flip: Bool[Array, "*step"]
    log_uniform: Float[Array, "*step"]


_Position = tuple[Stable, Float[Array, ""]]  # With its log density.


def _step(
    log_density: Callable[[Stable], Array], size: Array, old: _Position, step: _Steps
) -> tuple[_Position, None]:
    proposal = make_stable(old[0].parameters + step.move, old[0].reflect ^ step.flip, size)
    proposed = log_density(proposal)
    return loops.where(step.log_uniform < proposed - old[1], (proposal, proposed), old), None


def _steps_at_once(
    log_density: Callable[[Stable], Array], size: Array, old: _Position, steps: _Steps
) -> tuple[_Position, None]:
    """The same chain by prefetching (Brockwell 2006): a lane for each subset of the steps."""
    count = len(steps.flip)
    subsets = jnp.arange(2**count)
    taken = (subsets[:, None] >> jnp.arange(count)) & 1 == 1

    @loops.whole
    def visit(taken: Array) -> _Position:
        parameters = old[0].parameters + jnp.where(taken[:, None, None], steps.move, 0).sum(axis=0)
        proposal = make_stable(parameters, old[0].reflect ^ ((taken & steps.flip).sum() % 2 == 1), size)
        return proposal, log_density(proposal)

    positions, place = jax.vmap(visit)(taken), subsets[0]
    for i in range(count):
        accepted = steps.log_uniform[i] < positions[1][place + 2**i] - positions[1][place]
        place += accepted * 2**i
    return jax.tree.map(lambda leaf: leaf[place], positions), None
