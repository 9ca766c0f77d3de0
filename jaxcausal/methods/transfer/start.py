"""A pilot smoother, which gives the optimiser its start, its scales and a path to centre the data on."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal.inference.parameters import Params
from jaxcausal.methods.transfer.blocks import Block, cell_values, coefficients, each_block
from jaxcausal.methods.transfer.design import Design, Working
from jaxcausal.methods.transfer.likelihood import Likelihood
from jaxcausal.methods.transfer.states import Side
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.structured.chain import chain_covs, chain_means, noise_variances
from jaxcausal_kernels.structured.information import posterior_chain

_ROUNDS = 2  # Each costs about one evaluation of the likelihood, and a third would save no more.


class Start(NamedTuple):
    params: Params
    scale: Params
    exact: Bool[Array, ""]  # The model leaves no residual.


def _to_noises(side: Side, by_state: Array) -> Array:
    """The mean over the states that each standard deviation drives."""
    return by_state @ (side.noise_of_state / side.noise_of_state.sum(axis=0)).astype(by_state.dtype)


def _sampling_variances(likelihood: Likelihood, design: Design, working: Working) -> dict[str, Array]:
    """Of each state's coefficient, were it estimated alone from one time, over the noise variance."""
    columns, variances = design.columns, {}
    terms = {
        "baseline": (columns.baseline, jnp.ones_like(design.spread)),
        "effect": (columns.effect, columns.dose),
    }
    for name, (side, _) in likelihood.sides.items():
        own, factor = terms[name]
        precision = working.precision * factor**2
        informed = precision > 0
        if name == "effect" or likelihood.blocks[0].units is None:
            informed = informed.any(axis=1)
        information = jnp.stack([(precision * x**2).sum() for x in own]) / jnp.maximum(informed.sum(), 1)
        variances[name] = 1 / jnp.where(information > 0, information, 1)[side.column_of_state]
    return variances


def _pilot_params(likelihood: Likelihood, variances: dict[str, Array]) -> Params:
    # This noise keeps the vague priors vague.
    noise = 0.1 * variances["baseline"][0] ** -0.5
    params = {"noise_sd": jnp.full_like(likelihood.count, noise * likelihood.spread)}
    for name, (side, unit) in likelihood.sides.items():
        typical = jnp.sqrt(variances[name] * side.typical_variance.astype(unit.dtype))
        params[f"{name}_sd"] = _to_noises(side, noise * typical * unit)
    if (effect := likelihood.sides["effect"][0]).trend != "linear":
        params["persistence"] = jnp.ones(effect.columns, noise.dtype)
    return params


def centre(likelihood: Likelihood, design: Design, working: Working) -> tuple[Likelihood, Start]:
    """The likelihood of `working` around its pilot path, and where to begin maximising it."""
    fixed, held_design, held = lax.stop_gradient((likelihood, design, working))

    def improve(params: Params, _: None) -> tuple[Params, tuple[tuple, Start]]:
        pilot = _smooth(fixed, params)
        noise, noise_var = _noise(fixed, held_design, held, pilot)
        # Only ratios matter to a smoother's mean, so the pilot keeps its own noise.
        rescale = jnp.sqrt(noise_var) * fixed.spread / params["noise_sd"].min()
        start, scale = _scoring_step(fixed, params, pilot, rescale, design.real_times)
        again = {name: x if name == "persistence" else x / rescale for name, x in start.items()}
        return params | again, (pilot.paths, Start(noise.params | start, noise.scale | scale, noise.exact))

    first = _pilot_params(fixed, _sampling_variances(fixed, held_design, held))
    paths, start = jax.tree.map(lambda x: x[-1], loops.inner_scan(improve, first, length=_ROUNDS)[1])
    # The information form cannot hold noiseless data, and a lone series' optimum can lie there.
    least = start.params["noise_sd"].min() * (1e-4 if design.spread.dtype == jnp.float64 else 1e-2)
    likelihood = likelihood.with_data(design.columns, working, paths)
    return eqx.tree_at(lambda old: old.least_noise, likelihood, least), start


def residuals(
    likelihood: Likelihood, design: Design, values: Array, paths: tuple
) -> Float[Array, "time unit"]:
    baseline, effect = cell_values(likelihood.blocks, design.columns, paths)
    return values - baseline - design.columns.dose * effect


class _Pilot(NamedTuple):
    """The smoothed states of each block."""

    paths: tuple[Array, ...]
    steps: tuple[Array, ...]
    leverage: tuple[Array, ...]  # The share of each step's prior variance that the data remove.


def _smooth(likelihood: Likelihood, params: Params) -> _Pilot:
    def of_block(_: Block, problem: tuple, path: Array) -> tuple[Array, Array, Array]:
        chain, dynamics = posterior_chain(*problem), problem[1]
        means, left = chain_means(chain), noise_variances(chain, chain_covs(chain), dynamics)
        leverage = divide(dynamics.variance - left, dynamics.variance, dynamics.variance > 0)
        return path + means, means - dynamics.expected(means), jnp.clip(leverage, 0, 1)

    parts = each_block(of_block, likelihood.blocks, likelihood.problems(params), likelihood.paths)
    return _Pilot(*zip(*parts, strict=True))


def _noise(likelihood: Likelihood, design: Design, working: Working, pilot: _Pilot) -> tuple[Start, Array]:
    """The start for the observation noise, and its pooled variance in standard units."""
    errors = residuals(likelihood, design, working.values, pilot.paths)
    squares, count = (working.precision * errors**2).sum(axis=0), working.effective_count.sum()
    absorbed = sum(leverage.sum() for leverage in pilot.leverage)
    inflation = count / jnp.maximum(count - absorbed, count / 2)
    tolerance = (30 * jnp.finfo(count.dtype).eps) ** 2 if count.dtype != jnp.float64 else 1e-16
    rounding = tolerance * working.precision.sum()
    own_var = pooled = jnp.maximum(squares.sum(), rounding) / count * inflation
    if likelihood.count.ndim:
        own_var = (squares * inflation + pooled / 100) / (working.effective_count + 0.01)
    sd = jnp.sqrt(own_var) * design.spread
    scale = sd / jnp.sqrt(2 * jnp.maximum(likelihood.count, 1))
    return Start({"noise_sd": sd}, {"noise_sd": scale}, squares.sum() <= rounding), pooled


def _scoring_step(
    likelihood: Likelihood, params: Params, pilot: _Pilot, rescale: Array, real_times: Array
) -> tuple[Params, Params]:
    """Better step sizes and persistences, and their standard errors, taking each state as a lone local level.

    There, if the data remove a share `a` of each step's variance `q`, a smoothed step's mean square is
    `a * q`, and it holds `a * (1 + a ** 2) / 4` of information on `log(q)`.
    """
    start, scale = {}, {}
    ages = jnp.arange(len(likelihood.effect_age)), likelihood.effect_age
    by_side = zip(*(coefficients(likelihood.blocks, part) for part in pilot), strict=True)
    for (name, (side, unit)), age, parts in zip(likelihood.sides.items(), ages, by_side, strict=True):
        path, steps, leverage = map(jnp.atleast_3d, parts)
        moving = ((age > 0) & real_times)[1:, None, None]
        # The sums of a regression of each step on the state before it.
        state_squares, cross_products, step_squares, leverage = (
            jnp.where(moving, x, 0).sum(axis=(0, 2))
            for x in (path[:-1] ** 2, path[:-1] * steps[1:], steps[1:] ** 2, leverage[1:])
        )
        decays = name == "effect" and "persistence" in params
        slope = divide(cross_products, state_squares, (state_squares > 0) & (decays and side.trend == "walk"))
        sd = params[f"{name}_sd"] * rescale
        step_sd = side.noise_of_state.astype(sd.dtype) @ sd / unit
        residual_squares = _to_noises(
            side, divide(step_squares - slope * cross_products, step_sd**2, step_sd > 0)
        )
        leverage = _to_noises(side, leverage)
        share = jnp.clip(
            leverage / jnp.maximum(moving.sum(dtype=state_squares.dtype), 1) / path.shape[2], 1e-3, 0.99
        )

        # One pseudo-observation of the present size steadies a short series.
        change = jnp.clip(((residual_squares + 1) / (leverage + 1)) ** (1 / (1 + share**2)), 1 / 3, 10)
        sd, new_share = sd * change, share * change / jnp.sqrt(1 + share**2 * (change**2 - 1))
        information = leverage * new_share / share * (1 + new_share**2)
        start[f"{name}_sd"], scale[f"{name}_sd"] = sd, sd / jnp.sqrt(jnp.maximum(information, 1))
        if decays:
            slope, state_squares, sd, unit, share = (
                x[: side.columns] for x in (slope, state_squares, sd, unit, new_share)
            )
            start["persistence"], followed = _persistence(params["persistence"], slope, share)
            scale["persistence"] = jnp.clip(sd / unit / jnp.sqrt(state_squares * followed), 1e-4, 0.1)
    return start, scale


def _persistence(old: Array, slope: Array, share: Array) -> tuple[Array, Array]:
    """A smoother follows only part of a quick decay, so the `slope` of its steps on its path is too small."""

    def followed(persistence: Array) -> Array:
        return jnp.maximum(share**2 / (share**2 + (1 - share**2) * (1 - persistence) ** 2), 0.1)

    new = jnp.clip(old + slope / followed(old + slope), 0.5, 1)
    return new, followed(new)
