"""isssm's Laplace fit of a Poisson level with a weekly season. It pins an old JAX, so it runs as a script.

It is its `initial_theta`, but compiled once for all series. The arguments are a file of counts and one for
the seconds and standard deviations.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from isssm.estimation import gnll_full
from isssm.importance_sampling import log_weights
from isssm.laplace_approximation import laplace_approximation, posterior_mode
from isssm.models.pgssm import poisson_pgssm
from isssm.models.stsm import stsm
from isssm.typing import GLSSM
from scipy.optimize import minimize

jax.config.update("jax_enable_x64", True)


@jax.jit
def objective(log_sds, y):
    level, season = jnp.exp(2 * log_sds)
    start = jnp.diag(jnp.array([100.0, 0, *[100.0] * 6]))
    model = poisson_pgssm(stsm(jnp.zeros(8), level, 0.0, season, len(y) - 1, start, 0.0, 7))
    proposal = laplace_approximation(y, model, 20)[0]
    weights = log_weights(posterior_mode(proposal), y, model.dist, model.xi, proposal.z, proposal.Omega)
    return (gnll_full(proposal.z, GLSSM(*proposal[:-1])) - weights) / len(y)


if __name__ == "__main__":
    series, first = np.load(sys.argv[1])[..., None], np.log([0.03, 0.01])
    objective(first, series[0]).block_until_ready()
    began = time.perf_counter()
    found = [minimize(objective, first, (y,), "BFGS", "3-point").x for y in series]
    np.savez(sys.argv[2], seconds=time.perf_counter() - began, sds=np.exp(found))
