"""Model 1 in the peers' hands. Parameters are one vector: noise sd, six step sds, three persistences."""

import time

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

# The true step sizes as the start, and scales that bring the curvature near one.
START = np.array([0.1, *[0.01] * 6, 0.9, 0.9, 0.9])
SCALE = np.array([0.001, *[0.002] * 6, 0.02, 0.02, 0.005])


def arrays(panels):
    """Outcomes (batch, time, unit) and designs (batch, time, unit, state)."""
    outcome, dose = np.asarray(panels.outcome), np.asarray(panels.treatment)
    x, z, g = (np.broadcast_to(panels.covariates[name], outcome.shape) for name in ("x_pre", "z", "g"))
    return outcome, np.stack([np.ones_like(x), x, z, dose, dose * x, dose * g], axis=-1)


def as_params(vector):
    return {
        "noise_sd": vector[..., 0],
        "baseline_sd": vector[..., 1:4],
        "effect_sd": vector[..., 4:7],
        "persistence": vector[..., 7:],
    }


class Statsmodels(MLEModel):
    def __init__(self, outcome, design):
        super().__init__(outcome, k_states=6, initialization="diffuse")
        self["design"], self["selection"] = np.moveaxis(design, 0, -1), np.eye(6)
        self.ssm.filter_univariate = True
        self.ssm.set_conserve_memory(memory_conserve=True, memory_no_likelihood=False)

    def update(self, params, **options):
        params = super().update(params, **options)
        self["obs_cov"] = params[0] ** 2 * np.eye(self.k_endog)
        self["state_cov"] = np.diag(params[1:7] ** 2)
        self["transition"] = np.diag(np.r_[1, 1, 1, params[7:]])


def statsmodels_fit(outcome, design):
    """The maximum alone: no smoother, effects or intervals."""
    from scipy.optimize import minimize

    model = Statsmodels(outcome, design)
    return -minimize(lambda x: -model.loglike(START + SCALE * x), np.zeros(10), method="L-BFGS-B").fun


def likelihoods(outcome, design, vectors):
    """The least seconds of two runs, and the values."""
    model, seconds = Statsmodels(outcome, design), []
    for _ in range(2):
        begin = time.perf_counter()
        values = np.array([model.loglike(vector) for vector in vectors])
        seconds.append(time.perf_counter() - begin)
    return min(seconds), values


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def priors():
    from numpyro import distributions

    return {
        "noise_sd": distributions.HalfNormal(1.0),
        "baseline_sd": distributions.HalfNormal(0.1).expand([3]),
        "effect_sd": distributions.HalfNormal(0.1).expand([3]),
        "persistence": distributions.Uniform(0.0, 1.02).expand([3]),
    }


def numpyro_chain(outcome, design, centre, spread, draws, warmup):
    """Seconds after compilation, and the draws. It is told the posterior's centre and spread."""
    jax = _jax()
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions, infer

    def model():
        vector = jnp.concatenate([jnp.ravel(numpyro.sample(*item)) for item in priors().items()])
        numpyro.factor("likelihood", dynamax_likelihood(jnp.asarray(outcome), jnp.asarray(design), vector))

    variances = {}
    for name, prior in priors().items():
        free = distributions.biject_to(prior.support).inv
        variances[(name,)] = jnp.ravel(jax.jvp(free, (centre[name],), (spread[name],))[1]) ** 2

    def run(key):
        start = infer.init_to_value(values=centre)
        kernel = infer.NUTS(model, init_strategy=start, inverse_mass_matrix=variances)
        sampler = infer.MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples(group_by_chain=True)

    compiled = jax.jit(run).lower(jax.random.key(0)).compile()
    begin = time.perf_counter()
    samples = jax.device_get(compiled(jax.random.key(0)))
    return time.perf_counter() - begin, samples


def dynamax_likelihood(outcome, design, vector):
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm import inference

    params = inference.make_lgssm_params(
        jnp.zeros(6),
        100 * jnp.eye(6),
        jnp.diag(jnp.concatenate([jnp.ones(3), vector[7:]])),
        jnp.diag(vector[1:7] ** 2),
        design,
        vector[0] ** 2 * jnp.eye(outcome.shape[1]),
    )
    return inference.lgssm_filter(params, outcome).marginal_loglik
