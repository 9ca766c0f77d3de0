"""The dense joint Gaussian of a state-space model, in NumPy: an oracle independent of the engine."""

import numpy as np
from scipy.linalg import block_diag

from jaxcausal import kernels


def over_time(value, times, rank):
    value = np.asarray(value, float)
    return value if value.ndim > rank else np.broadcast_to(value, (times, *value.shape))


def posterior(model, y):
    """Log-likelihood, state means (time, state) and joint covariance (time, state, time, state)."""
    times, states = len(y), len(model.diffuse)
    transition, offset = over_time(model.transition, times, 2), over_time(model.state_offset, times, 1)
    recursion = np.eye(times * states)
    for t in range(times - 1):
        recursion[(t + 1) * states : (t + 2) * states, t * states : (t + 1) * states] = -transition[t]
    response = np.linalg.inv(recursion)
    mean = response @ np.concatenate([model.initial_mean, *offset[:-1]])
    cov = response @ block_diag(model.initial_cov, *over_time(model.state_cov, times, 2)[:-1]) @ response.T
    flat = response[:, :states][:, list(model.diffuse)]

    seen = ~np.isnan(y).ravel()
    design = block_diag(*over_time(model.design, times, 2))[seen]
    if model.observation_cov is None:
        noise = np.diag(over_time(model.observation_var, times, 1).ravel())
    else:
        noise = block_diag(*over_time(model.observation_cov, times, 2))
    total = design @ cov @ design.T + noise[np.ix_(seen, seen)]
    residual = (y - over_time(model.observation_offset, times, 1)).ravel()[seen] - design @ mean
    precision, loadings = np.linalg.inv(total), design @ flat
    information = loadings.T @ precision @ loadings
    estimate = np.linalg.solve(information, loadings.T @ precision @ residual)
    residual = residual - loadings @ estimate
    gain = cov @ design.T @ precision
    carried = flat - gain @ loadings
    determinants = np.linalg.slogdet(total)[1] + np.linalg.slogdet(information)[1]
    return (
        -(seen.sum() * np.log(2 * np.pi) + determinants + residual @ precision @ residual) / 2,
        (mean + flat @ estimate + gain @ residual).reshape(times, states),
        (cov - gain @ design @ cov + carried @ np.linalg.solve(information, carried.T)).reshape(
            times, states, times, states
        ),
    )


def random_problem(seed, *, varying=False, full=False, diffuse=False, singular=False, missing=0.2, times=12):
    rng = np.random.default_rng(seed)
    states, series = 3, 2
    lead = (times,) if varying else ()

    def covariance(size, rank):
        root = rng.normal(size=(*lead, size, rank))
        return root @ np.swapaxes(root, -1, -2)

    if full:
        noise = {"observation_cov": covariance(series, 1 if singular else 3)}
    else:
        noise = {"observation_var": rng.uniform(0.2, 1, (*lead, series)) * ([0, 1] if singular else 1)}
    model = kernels.StateSpace(
        transition=0.6 * np.eye(states) + 0.25 * rng.normal(size=(*lead, states, states)),
        design=rng.normal(size=(*lead, series, states)),
        state_cov=covariance(states, 1 if singular else 4),
        state_offset=rng.normal(size=(*lead, states)),
        observation_offset=rng.normal(size=(*lead, series)),
        initial_mean=rng.normal(size=states),
        initial_cov=np.diag(rng.uniform(0.5, 2, states)),
        diffuse=(True, False, True) if diffuse else False,
        **noise,
    )
    y = 2 * rng.normal(size=(times, series))
    y[rng.uniform(size=y.shape) < missing] = np.nan
    return model, y
