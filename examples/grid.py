"""Which rank and penalty forecast best? Both are traced, so the whole grid is one compiled program.

With `paired`, every candidate gets the same data.
"""

import jax

import jaxcausal as jc


def forecast_error(key, ridge, rank):
    data_key, fit_key = jax.random.split(key)
    simulation = jc.simulate.robust_synth(data_key, units=30, times=100)
    fit = jc.RobustSynth(rank=rank, ridge=ridge).fit(simulation.panel, fit_key)
    return {"mse": jc.score(fit, simulation.effect)["point_mse"]}


grid = {"ridge": [0.01, 0.1, 1.0, 10.0], "rank": [1, 2, 8]}
result = jc.sweep(forecast_error, jax.random.key(0), replications=50, grid=grid, paired=True)
print(result.summary().sort_values("mse").head(3))
result.plot("mse").savefig("grid.png")
