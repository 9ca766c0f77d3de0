"""Programs run as scripts of NumPy calls, against the same programs compiled whole."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax
from jax.scipy import special

from jaxcausal.cache import scripts
from jaxcausal_kernels.compiler import loops
from tests import support

SHAPES = np.zeros((4, 5)), np.zeros(5, np.int32)
AWKWARD = arrays(
    float, (4, 5), elements=st.sampled_from([0, 1, -1, 0.5, -2.5, 7.25, 1e12, np.inf, -np.inf, np.nan])
)
INDICES = arrays(np.int32, 5, elements=st.integers(-7, 7))


def arithmetic(x, i):
    whole = (
        lax.div(i[:, None], i[None]),
        lax.rem(i[:, None], i[None]),
        i // 3,
        i % 3,
        i**3,
        x.astype(jnp.int32),
    )
    bits = (
        i.astype(jnp.uint32) << 29,
        i.astype(jnp.uint32) >> i.astype(jnp.uint32),
        ~i,
        i ^ 5,
        i.view(jnp.uint32),
    )
    return *whole, *bits, x % 2, x**-2, x**x, jnp.round(x), jnp.sign(x), jnp.maximum(x, 1), special.erfc(x)


def reductions(x, i):
    found = x.max(0), x.argmax(1), x.argmin(0), (x > 0).any(1), (x > 0).sum(), i.prod(), jnp.cumsum(x, 1)
    return *found, lax.cummax(i), jnp.argsort(x, 1), jnp.lexsort((i, x[0])), jnp.sort(x, 0)


def products(x, i):
    x = jnp.tanh(jnp.nan_to_num(x))
    return x @ x.T, x[0] @ x[1], x @ i, jnp.einsum("ab,cb->bca", x, x), x[:, :0] @ x[:, :0].T


def moves(x, i):
    cut = lax.dynamic_slice(x, (i[0], i[1]), (2, 3))
    joined = jnp.pad(x, ((1, 0), (2, 1)), constant_values=3), jnp.stack([x, x], 1), jnp.hstack([x, x[::-1]])
    return (
        cut,
        lax.dynamic_update_slice(x, cut, (i[2], i[3])),
        *joined,
        jnp.split(x, [2], 1),
        jnp.unstack(x),
        x.T[1::2],
    )


def gathers(x, i):
    windows = jax.vmap(lambda row, first: lax.dynamic_slice_in_dim(row, first, 2))(x, i[:4])
    along = jnp.take_along_axis(x, i[:4, None], 1)
    return x[i], x[:, i], x[i, i], x.at[i].get(mode="fill"), x[i[:, None], i], windows, along


def scatters(x, i):
    x = jnp.clip(jnp.nan_to_num(x), -9, 9)
    by_row = jax.vmap(lambda row, place: row.at[place].set(9))(x, i[:4])
    return x.at[i].add(x[0]), x.at[:, i].max(x), x.at[i].add(1, mode="clip"), x.at[1:3, -1].set(4), by_row


def control_flow(x, i):
    scanned = loops.scan(lambda total, row: (total * 0.5 + row, total), x[0], x, reverse=True)
    return scanned, lax.switch(i[0], [jnp.negative, jnp.abs, jnp.square], x)


def translated(function, *arguments, most_calls=1000):
    parts = []

    def compiler(part, *shapes):
        parts.append(jax.jit(part).lower(*shapes).compile())
        return parts[-1]

    return scripts.translate(function, arguments, compiler, most_calls), len(parts)


@pytest.mark.parametrize(
    "function", [arithmetic, reductions, products, moves, gathers, scatters, control_flow]
)
def test_numpy_alone_gives_xlas_results_on_awkward_values(function):
    script, compiled = translated(function, *SHAPES)
    script, whole = pickle.loads(pickle.dumps(script)), jax.jit(function)
    assert compiled == 0

    @settings(max_examples=40, derandomize=True, deadline=None)
    @given(AWKWARD, INDICES)
    def agree(x, i):
        for ours, theirs in zip(*map(jax.tree.leaves, (script(x, i), whole(x, i))), strict=True):
            np.testing.assert_allclose(ours, np.asarray(theirs), rtol=1e-12, atol=1e-14, strict=True)

    agree()


def test_what_numpy_cannot_do_or_would_repeat_too_often_is_compiled_in_as_few_parts_as_depend_on_each_other():
    def function(x, key):
        noise, values = jax.random.uniform(key, x.shape), jnp.linalg.eigvalsh(x @ x.T)
        halved = lax.while_loop(lambda v: v > 1, lambda v: v / 2, values.sum() + noise.sum())
        return halved, lax.fori_loop(0, 2000, lambda _, v: jnp.cos(v), x)

    arguments = np.arange(6.0).reshape(2, 3), jax.random.key(1)
    script, compiled = translated(function, *arguments)
    assert compiled == 2
    support.assert_trees_close(script(*arguments), jax.jit(function)(*arguments), atol=1e-10)
