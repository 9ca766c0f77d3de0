"""A batch on a CPU by each route."""

from functools import partial

import jax

import jaxcausal as jc
from bench import common

COUNT, KEY = 256, jax.random.key(0)
TRANSFER = partial(jc.CausalTransfer, ["x_pre", "z"], ["x_pre", "g"]), jc.simulate.causal_transfer
ARIMA = partial(jc.CausalArima, (1, 0, 1), (1, 0, 1, 7)), jc.simulate.causal_arima


def _table(title, build, simulate):
    panels, rows = jax.jit(jax.vmap(lambda key: simulate(key).panel))(jax.random.split(KEY, COUNT)), []
    for inference in ("mle", "laplace"):
        method = build(inference=inference)
        runs = [partial(jc.fit_many, method, panels, KEY, route=route) for route in ("loop", "vmap")]
        timings = [common.warm(run) for run in runs]
        values = [fits.effect.overall.value for _, fits in timings]
        apart = abs(values[0] - values[1]) / timings[0][1].effect.overall.sd
        rows.append([f"{title}, {inference}", *(1e3 * x / COUNT for x, _ in timings), float(apart.max())])
    common.print_table(["job", "loop, ms a fit", "vmap, ms a fit", "most apart, s.d."], rows)


def transfer():
    _table("Causal Transfer", *TRANSFER)


def arima():
    _table("C-ARIMA", *ARIMA)


if __name__ == "__main__":
    common.main(transfer, arima)
