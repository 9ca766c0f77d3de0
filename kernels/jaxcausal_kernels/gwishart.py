"""The G-Wishart law of a precision matrix that is zero off a graph.

Its density is proportional to `det(K) ** (df / 2 - 1) * exp(-trace(scale @ K) / 2)`. Adding `N` residual
vectors `e` turns it into the law with `df + N` and `scale + sum(outer(e, e))`. The graph may be traced.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import matmul, precise
from jaxcausal_kernels.whitening import restrict, whitener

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
        column = _times(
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
        links = jnp.where(linked, _times(noise - _times(own_scale, inverse_root.T), inverse_root), 0)
        diagonal = square / own_scale[node] + jnp.square(_times(links, rest.T)).sum()
        row = jnp.where(others, links, diagonal)
        return jnp.where(others[:, None], jnp.where(others, current, row[:, None]), row), None

    inputs = (nodes, graph, normal, chi_square)
    return lax.cond(
        exact,
        lambda: loops.scan(add_factor, jnp.zeros_like(precision), inputs)[0],
        lambda: loops.scan(redraw_row, precision, inputs)[0],
    )


def _times(vector: Float[Array, " n"], matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    return (vector[:, None] * matrix).sum(axis=0)


@partial(jax.jit, static_argnames=("draws", "warmup"))
@precise
def sample_gwishart(
    key: PRNGKeyArray, df: ArrayLike, scale: ArrayLike, graph: ArrayLike, *, draws: int = 1, warmup: int = 100
) -> Float[Array, "draw n n"]:
    """Draw precision matrices, given a symmetric adjacency matrix whose diagonal is ignored.

    The draws are independent if each node's earlier neighbours are all linked. On any other graph they are
    the states of a Gibbs sampler after `warmup` sweeps.
    """
    scale, graph = jnp.asarray(scale), jnp.asarray(graph) != 0
    if scale.ndim != 2 or scale.shape != scale.shape[::-1] or graph.shape != scale.shape:
        raise ValueError(
            f"scale and graph must be square and of one size, got {scale.shape} and {graph.shape}."
        )
    scale = scale.astype(jnp.result_type(float, scale))
    size, exact = len(graph), is_perfectly_ordered(graph)
    normal_key, square_key = jax.random.split(key)
    normals = jax.random.normal(normal_key, (warmup + draws, size, size), scale.dtype)
    degrees = chi_square_df(df, graph).astype(scale.dtype)
    squares = jax.random.chisquare(square_key, degrees, (warmup + draws, size), scale.dtype)

    def step(precision: Array, noise: tuple[Array, Array]) -> tuple[Array, Array]:
        precision = update_precision(precision, scale, graph, exact, *noise)
        return precision, precision

    return loops.scan(step, jnp.diag(degrees / jnp.diagonal(scale)), (normals, squares))[1][warmup:]
