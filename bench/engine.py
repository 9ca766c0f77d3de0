"""The engine's limits, and the methods' own recursions beside it: `python -m bench.engine [PART ...]`."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import jaxcausal as jc
from bench import common
from bench.races.structural import MODELS
from jaxcausal.kernels import components as c
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels import loops
from jaxcausal_kernels.statespace.forward import forward
from jaxcausal_kernels.statespace.seasons import as_regression
from jaxcausal_kernels.statespace.steps import prepare
from jaxcausal_kernels.structured import arma, structural, vector_trend

KEY = jax.random.key(0)


def memory():
    model = MODELS["hourly, 25 states"]
    inputs = np.array(model.sds), np.zeros(100_000)
    compiled = loops.program(jax.value_and_grad(model.log_likelihood)).lower(*inputs).compile()
    size = compiled.memory_analysis().temp_size_in_bytes / 1e6
    print(f"A likelihood and gradient over 100,000 times with 25 states: {size:.0f} MB of temporaries.\n")


def hourly_year():
    model = c.level(0.3) + c.dummy_seasons(24, 0.02, name="day") + c.dummy_seasons(168, 0.02, name="week")
    y = jc.kernels.simulate(model.state_space(1.0, initial_sd=1.0), KEY, 8760)[1][:, 0]
    seconds, fit = common.timed(lambda: jc.inference.fit_structural(model, y))
    assert fit.ok
    print(f"A year of hours with {model.size} states: {seconds:.0f} s, compilation included.\n")


def _innovations(model, y):
    found = forward(as_regression(prepare(model, y[:, None]))).innovations
    return found.value[:, 0, 0], found.precision[:, 0]


def _arima_with_gaps():
    """A likelihood and gradient of (1,0,1)(1,0,1)7."""
    y = MODELS["weekly, 7 states"].series(1)[0]
    seen = ~np.isnan(y)

    def polynomials(x):
        return (arma.multiply(jnp.append(1, x[i]), jnp.append(1, x[i + 1]), 7) for i in (0, 2))

    def own(x):
        ar, ma = polynomials(x)
        process = arma.Process(arma.resize(-ar[1:], 9), ma)
        gains = arma.gains(process, arma.stationary_cov(process, arma.stationary_column(process)), seen)
        filled = jnp.nan_to_num(y)[:, None]
        errors = filled - arma.predict(process.ar, gains, seen, filled, jnp.zeros((9, 1)))
        return -jnp.where(seen, jnp.log(gains.variance) + errors[:, 0] ** 2 / gains.variance, 0).sum() / 2

    def general(x):
        ar, ma = polynomials(x)
        return jc.kernels.log_likelihood(c.arma(-ar[1:], ma[1:]).state_space(0.0), y[:, None])

    return jax.grad(own), jax.grad(general), np.array([-0.7, -0.5, 0.3, 0.2])


def _impact():
    """One-step forecasts of a level and a season of 7 over 200 times, at 128 parameter values."""
    y, shape = MODELS["weekly, 7 states"].series(1, 200)[0], Structure("level", 7, 1, (), False)
    series = SimpleNamespace(regressors=jnp.zeros((200, 0)), begun=jnp.ones(200, bool))

    def own(params):
        lanes = shape.lanes(shape.frame(series), params)
        return structural.one_step_forecasts(lanes, jnp.asarray(y), lambda t: 0, 200)[:2]

    @jax.vmap
    def general(params):
        return _innovations(
            shape.component(params, series).state_space(params["observation_sd"], initial_sd=1.0), y
        )

    return own, general, dict.fromkeys(shape.parameters, np.linspace(0.1, 1, 128))


def _spatial(series=5, times=100):
    """A draw of the path of five series with a season of 7."""
    states, y = 8 * series, jax.random.normal(KEY, (times, series))
    identity = jnp.eye(states)

    def own(covs):
        model = vector_trend.VectorTrend(0.5 * jnp.eye(series), jnp.zeros(series), covs, jnp.ones(states))
        gains = vector_trend.filter_gains(model, jnp.ones(y.shape, bool))
        return vector_trend.draw_path(
            model, gains, y, jnp.ones(states), jax.random.normal(KEY, (times, 4, series))
        )

    def general(covs):
        model = jc.kernels.StateSpace(
            transition=vector_trend.advance(0.5 * jnp.eye(series), identity),
            design=vector_trend.observe(identity, series),
            state_cov=jnp.pad(jax.scipy.linalg.block_diag(*covs[1:]), (0, states - 3 * series)),
            observation_cov=covs[0],
            initial_cov=identity,
        )
        return jc.kernels.simulation_smoother(model, y, KEY)

    return own, general, np.tile(np.eye(series) + 0.3, (4, 1, 1))


def recursions():
    rows = []
    for name, job in {
        "ARIMA with gaps": _arima_with_gaps,
        "CausalImpact": _impact,
        "the spatial model": _spatial,
    }.items():
        *sides, argument = job()
        own, general = (
            common.warm(lambda run=run, x=argument: run(x), 20)[0] for run in map(loops.program, sides)
        )
        rows.append([name, common.figure(1e3 * own), common.figure(general / own)])
    common.print_table(["recursion", "its own, ms", "the engine's time over that"], rows)


if __name__ == "__main__":
    common.main(memory, hourly_year, recursions)
