"""The leading eigenpairs of a Gram matrix, for less than the price of them all."""

import random
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops

_MAX_ROUNDS = 10  # About the cost of the whole decomposition at 100 rows.
_POWER = 3  # Products a round. More would lose components far smaller than the first.


def eigenpairs(gram: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Every eigenvalue and its vector, largest first."""
    values, vectors = jnp.linalg.eigh(gram, symmetrize_input=False)
    return values[::-1], vectors[:, ::-1]


class _Ritz(NamedTuple):
    """The best pairs within a subspace, and the largest residual of a wanted one over that of rounding."""

    values: Float[Array, " width"]
    vectors: Float[Array, "n width"]
    error: Float[Array, ""]


def iterate_subspace(
    gram: Float[Array, "n n"], wanted: Bool[Array, " width"]
) -> tuple[Float[Array, " width"], Float[Array, "n width"], Bool[Array, ""]]:
    """Leading pairs by subspace iteration, and whether the wanted ones are as exact as `eigenpairs` gives."""
    trace = jnp.trace(gram)
    scaled = gram / jnp.where(trace > 0, trace, 1)
    rounding = 4 * jnp.finfo(gram.dtype).eps * len(gram) ** 0.5

    def one_round(state: tuple[Array, _Ritz]) -> tuple[Array, _Ritz]:
        rounds, (values, block, _) = state
        # The shift centres the unwanted values on zero, which speeds their decay.
        block = loops.fori_loop(0, _POWER, lambda _, block: scaled @ block - values[-1] / 2 * block, block)
        basis = jnp.linalg.qr(block)[0]
        image = scaled @ basis
        values, rotation = eigenpairs(basis.T @ image)
        vectors = basis @ rotation
        residuals = jnp.linalg.norm(image @ rotation - vectors * values, axis=0)
        error = jnp.where(wanted, residuals, 0).max() / (rounding * values[0])
        return rounds + 1, _Ritz(values, vectors, error)

    def is_promising(state: tuple[Array, _Ritz]) -> Array:
        rounds, (values, _, error) = state
        rate = values[-1] / (2 * jnp.where(wanted, values, values[0]).min() - values[-1])
        in_reach = error * jnp.abs(rate) ** (_POWER * (_MAX_ROUNDS - rounds)) <= 1
        return (rounds == 0) | ((error > 1) & in_reach)

    # A fixed start with no pattern, to which no data are orthogonal.
    generator = random.Random(0)
    block = jnp.array(
        [[generator.random() - 0.5 for _ in range(len(wanted))] for _ in range(len(gram))], gram.dtype
    )
    start = _Ritz(jnp.zeros_like(block[0]), block, jnp.zeros_like(trace))
    values, vectors, error = loops.while_loop(is_promising, one_round, (jnp.zeros_like(trace), start))[1]
    return values * trace, vectors, error <= 1


def leading_eigenpairs(
    gram: Float[Array, "n n"], wanted: Bool[Array, " width"]
) -> tuple[Float[Array, " n"], Float[Array, " width"], Float[Array, "n width"]]:
    """Every eigenvalue; then the leading ones and their vectors, which are zero unless wanted.

    The whole decomposition runs at most once: if the wanted values do not stand clear of the rest, or if the
    program uses the first result. Otherwise the compiler drops it.
    """

    def decompose_whole(gram: Array, _: tuple) -> tuple[Array, Array, Array]:
        values, vectors = eigenpairs(gram)
        return values, values[: len(wanted)], vectors[:, : len(wanted)]

    leading, vectors, exact = iterate_subspace(gram, wanted)
    values, leading, vectors = loops.update_if(
        decompose_whole, ~exact, gram, (jnp.zeros_like(gram[0]), leading, vectors)
    )
    values = loops.update_if(lambda gram, _: eigenpairs(gram)[0], exact, gram, values)
    return values, jnp.where(wanted, leading, 0), jnp.where(wanted, vectors, 0)
