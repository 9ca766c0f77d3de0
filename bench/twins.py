"""Whether each hand-written twin of a library routine pays: whole fits with it, and with the library's."""

import time
from functools import cache, partial
from itertools import product
from unittest import mock

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.scipy import linalg, special

import jaxcausal as jc
from bench import common
from bench.routes import ARIMA, KEY, TRANSFER
from jaxcausal.inference.lbfgs import Search


def _key(seed, stream):
    return jax.random.fold_in(jax.random.wrap_key_data(seed), stream)


def _cholesky(matrix, right):
    lower = jnp.linalg.cholesky(matrix)
    return lower.T, linalg.solve_triangular(lower, right, lower=True)


def _optax_lbfgs(objective, start, max_evaluations, tolerance, probes=None):
    """`optax.lbfgs` with its zoom line search, stopped when a step gains less than `tolerance`."""
    value_of = jax.custom_vjp(lambda position: objective(position)[0])
    value_of.defvjp(objective, lambda gradient, cotangent: (cotangent * gradient,))
    solver = optax.lbfgs(memory_size=12)

    def step(carry):
        position, state, value, gradient, _, count = carry
        move, state = solver.update(gradient, state, position, value=value, grad=gradient, value_fn=value_of)
        new, gradient, tried = (optax.tree.get(state, x) for x in ("value", "grad", "num_linesearch_steps"))
        return position + move, state, new, gradient, value - new, count + tried.astype(count.dtype)

    first = start, solver.init(start), *objective(start), jnp.inf + 0 * start[0], jnp.int32(1)
    position, _, value, gradient, gain, count = lax.while_loop(
        lambda carry: (carry[4] > tolerance) & (carry[5] < max_evaluations), step, first
    )
    found = dict(position=position, value=value, gradient=gradient, converged=gain <= tolerance)  # noqa: C408
    return Search(**dict.fromkeys(Search._fields) | found | {"evaluations": count}), None


_DONORS = partial(jc.simulate.robust_synth, times=200, units=6, start=140)
_JOBS = {
    "CausalImpact": (jc.CausalImpact, _DONORS, 64),
    "C-ARIMA": (*ARIMA, 128),
    'Causal Transfer, "mle"': (partial(TRANSFER[0], inference="mle"), TRANSFER[1], 128),
    "Causal Transfer": (*TRANSFER, 64),
    "spatial": (
        partial(jc.SpatialImpact, seasons=7, max_treated=5, draws=200, warmup=200, chains=1),
        jc.simulate.spatial_impact,
        4,
    ),
}
# Each twin's job, and the library's routines by the names that they replace.
_TWINS = {
    "noise": (
        "CausalImpact",
        {
            "jaxcausal_kernels.draws.noise.normals": lambda seed, stream, *shape: jax.random.normal(
                _key(seed, stream), shape, jnp.float32
            ),
            "jaxcausal_kernels.draws.noise.uniforms": lambda seed, stream, *shape: jax.random.uniform(
                _key(seed, stream), shape, jnp.float32, 2.0**-24
            ),
        },
    ),
    "order_statistics": (
        "CausalImpact",
        {
            "jaxcausal_kernels.draws.order_statistics._by_search": lambda rows, ranks, *_: jnp.sort(rows)[
                :, ranks - 1
            ]
        },
    ),
    "student": (
        "C-ARIMA",
        {
            "jaxcausal.core.estimate.two_sided_tail": lambda t, df: special.betainc(
                df / 2, 0.5, df / (df + t**2)
            )
        },
    ),
    "whitening": ("spatial", {"jaxcausal_kernels.linalg.whitening._by_rows": _cholesky}),
    "line search": ('Causal Transfer, "mle"', {"jaxcausal.inference.lbfgs.minimize": _optax_lbfgs}),
}
# The primitive's jobs and routes, with plain JAX in its place.
_PRIMITIVE = product(("C-ARIMA", "Causal Transfer"), ("loop", "vmap"))


def measure(job, twin, route):
    """Milliseconds a fit, and the CPU seconds of the first call."""
    for name, routine in _TWINS[twin][1].items() if twin in _TWINS else ():
        mock.patch(name, routine).start()
    build, simulate, count = _JOBS[job]
    panels = jax.jit(jax.vmap(lambda key: simulate(key).panel))(jax.random.split(KEY, count))
    with jc.plain(twin == "primitive"):
        start = time.process_time()
        jc.fit_many(build(), panels if route == "vmap" else common.first(panels, 1), KEY, route=route)
        first = time.process_time() - start
        seconds, fits = common.warm(lambda: jc.fit_many(build(), panels, KEY, route=route))
    assert fits.ok.all()
    return 1e3 * seconds / count, first


def _compare(cases):
    measured = cache(lambda *arguments: common.in_fresh_process("bench.twins", "measure", *arguments)[0])
    rows = []
    for twin, job, route in cases:
        ours, theirs = measured(job, None, route), measured(job, twin, route)
        rows.append([twin, job, route, ours[0], *(x / y for x, y in zip(theirs, ours, strict=True))])
    common.print_table(
        ["twin", "job", "route", "ms a fit", "the library's time over ours", "and its first call"], rows
    )


def twins():
    _compare((twin, job, "loop") for twin, (job, _) in _TWINS.items())


def primitive():
    _compare(("primitive", *case) for case in _PRIMITIVE)


if __name__ == "__main__":
    common.main(twins, primitive)
