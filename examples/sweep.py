"""How often do Causal Transfer's intervals cover, as the noise grows?"""

import jax

import jaxcausal as jc


def replicate(key, noise):
    data_key, fit_key = jax.random.split(key)
    simulation = jc.simulate.causal_transfer(data_key, times=60, noise=noise)
    fit = jc.CausalTransfer(["x_pre", "z"], ["x_pre", "g"]).fit(simulation.panel, fit_key)
    return jc.score(fit, simulation.effect)


result = jc.sweep(replicate, jax.random.key(0), replications=40, grid={"noise": [0.05, 0.1, 0.2]})
print(result.summary()[["noise", "point_mse", "point_coverage", "point_coverage_mcse", "failures"]])
result.plot("point_width").savefig("width.png")
