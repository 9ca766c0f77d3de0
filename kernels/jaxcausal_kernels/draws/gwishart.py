"""The G-Wishart law of a precision matrix that is zero off a graph.

Its density is proportional to `det(K) ** (df / 2 - 1) * exp(-trace(scale @ K) / 2)`. Adding `N` residual
vectors `e` turns it into the law with `df + N` and `scale + sum(outer(e, e))`. The graph may be traced.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.products import combine, matmul
from jaxcausal_kernels.linalg.whitening import restrict, whitener

GAMMA_TRIES = 8


def is_perfectly_ordered(graph: Bool[Array, "n n"]) -> Bool[Array, ""]:
    """Whether each node's earlier neighbours are all linked, as in a complete graph or a path."""
    earlier = jnp.tril(graph, -1)
    return ~(earlier[:, :, None] & earlier[:, None, :] & jnp.tril(~graph, -1)).any()


def chi_square_df(df: ArrayLike, graph: Bool[Array, "n n"]) -> Float[Array, " n"]:
    """The degrees of freedom of the variates that `update_precision` takes."""
    return jnp.asarray(df) + jnp.where(is_perfectly_ordered(graph), jnp.tril(graph, -1).sum(axis=1), 0)


def chi_squares(
    df: Float[Array, "*#shape"], normals: Float[Array, "tries *shape"], uniforms: Float[Array, "tries *shape"]
) -> Float[Array, "*shape"]:
    """Chi-square variates by Marsaglia and Tsang's (2000) method, with every try made at once and no loop.

    From 5 degrees of freedom up, all of `GAMMA_TRIES` fail with probability below 1e-14.
    """
    mode = df / 2 - 1 / 3
    cubes = (1 + normals / jnp.sqrt(9 * mode)) ** 3
    accepted = jnp.log(uniforms) < normals**2 / 2 + mode * (1 - cubes + jnp.log(cubes))
    return 2 * mode * jnp.take_along_axis(cubes, jnp.argmax(accepted, axis=0, keepdims=True), axis=0)[0]


def update_precision(
    precision: Float[Array, "n n"],
    scale: Float[Array, "n n"],
    graph: Bool[Array, "n n"],
    exact: Bool[Array, ""],
    normal: Float[Array, "n n"],
    chi_square: Float[Array, " n"],
) -> Float[Array, "n n"]:
    """One step of a Markov chain that keeps the law; an independent draw if `exact`.

    `exact` must be `is_perfectly_ordered(graph)`. Other graphs, decomposable or not, get a Gibbs sweep.
    """
    nodes = lax.iota(jnp.int32, len(graph))

    def add_factor(total: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        # The columns of the triangular factor are independent (Roverato 2000).
        node, linked, noise, square = inputs
        parents = linked & (nodes < node)
        inverse_root = whitener(restrict(scale, parents | (nodes == node)))[1]
        column = combine(
            jnp.where(nodes == node, jnp.sqrt(square), jnp.where(parents, noise, 0)), inverse_root
        )
        return total + column[:, None] * column, None

    def redraw_row(current: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        # Given the other rows, a row's links are normal and its Schur complement is a scaled chi-square.
        node, linked, noise, square = inputs
        others, own_scale = nodes != node, scale[node]
        linked &= others
        rest = whitener(restrict(current, others))[1]
        inverse_root = whitener(restrict(own_scale[node] * matmul(rest.T, rest), linked))[1]
        links = jnp.where(linked, combine(noise - combine(own_scale, inverse_root.T), inverse_root), 0)
        diagonal = square / own_scale[node] + jnp.square(combine(links, rest.T)).sum()
        row = jnp.where(others, links, diagonal)
        return jnp.where(others[:, None], jnp.where(others, current, row[:, None]), row), None

    inputs = (nodes, graph, normal, chi_square)
    return loops.cond(
        exact,
        lambda: loops.scan(add_factor, jnp.zeros_like(precision), inputs)[0],
        lambda: loops.scan(redraw_row, precision, inputs)[0],
    )
