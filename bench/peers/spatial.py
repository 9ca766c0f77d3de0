"""statsmodels' simulation smoother on the paper's 40-state model: one step of a sweep."""

import time

import numpy as np

UNITS, SEASONS = 5, 7


def smoother(values, noise_cov, univariate):
    """The trend's parameters are fixed; its time does not depend on them. NaN marks the treated times."""
    from scipy.linalg import block_diag
    from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE, SimulationSmoother

    seasons = np.eye(SEASONS - 1, k=-1)
    seasons[0] = -1
    states, identity = UNITS * (SEASONS + 1), np.eye(UNITS)
    model = SimulationSmoother(k_endog=UNITS, k_states=states, k_posdef=3 * UNITS)
    model.bind(np.ascontiguousarray(values))
    model["design"] = np.kron(np.isin(np.arange(SEASONS + 1), (0, 2)), identity)
    model["transition"] = np.kron(block_diag([[1, 1], [0, 0.1]], seasons), identity)
    model["selection"], model["obs_cov"] = np.eye(states, 3 * UNITS), noise_cov
    model["state_cov"] = np.kron(np.diag([5e-3, 1e-4, 1e-4]), identity)
    model.initialize_known(np.zeros(states), np.eye(states))
    model.filter_univariate = univariate
    return model.simulation_smoother(simulation_output=SIMULATION_STATE)


def mean_signal(values, noise_cov, univariate, draws):
    """Level plus season, averaged over that many draws of the states."""
    sampler, total = smoother(values, noise_cov, univariate), 0
    for _ in range(draws):
        sampler.simulate()
        total += sampler.simulated_state[:UNITS] + sampler.simulated_state[2 * UNITS : 3 * UNITS]
    return total.T / draws


def fastest_filter(values, noise_cov, draws):
    """The seconds a draw with the faster of the two filters, and whether that is the univariate one."""

    def seconds(univariate):
        sampler = smoother(values, noise_cov, univariate)
        sampler.simulate()
        start = time.perf_counter()
        for _ in range(draws):
            sampler.simulate()
        return (time.perf_counter() - start) / draws

    return min((seconds(univariate), univariate) for univariate in (False, True))
