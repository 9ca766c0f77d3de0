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
from jaxcausal_kernels.linalg import divide
from jaxcausal_kernels.statespace.information import chain_covs, chain_means, noise_variances, posterior_chain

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
        start, scale = _scoring_step(fixed, params, pilot, rescale)
        again = {name: x if name == "persistence" else x / rescale for name, x in start.items()}
        return params | again, (pilot.paths, Start(noise.params | start, noise.scale | scale, noise.exact))

    first = _pilot_params(fixed, _sampling_variances(fixed, held_design, held))
    paths, start = jax.tree.map(lambda x: x[-1], lax.scan(improve, first, length=_ROUNDS)[1])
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
    """Each block's smoothed states, their steps, and the share of each step's variance that the data remove."""

    paths: tuple[Array, ...]
    steps: tuple[Array, ...]
    learnt: tuple[Array, ...]


def _smooth(likelihood: Likelihood, params: Params) -> _Pilot:
    def of_block(_: Block, problem: tuple, path: Array) -> tuple[Array, Array, Array]:
        chain, dynamics = posterior_chain(*problem), problem[1]
        means, left = chain_means(chain), noise_variances(chain, chain_covs(chain), dynamics)
        learnt = divide(dynamics.variance - left, dynamics.variance, dynamics.variance > 0)
        return path + means, means - dynamics.expected(means), jnp.clip(learnt, 0, 1)

    parts = each_block(of_block, likelihood.blocks, likelihood.problems(params), likelihood.paths)
    return _Pilot(*zip(*parts, strict=True))


def _noise(likelihood: Likelihood, design: Design, working: Working, pilot: _Pilot) -> tuple[Start, Array]:
    """The start for the observation noise, and its pooled variance in standard units."""
    errors = residuals(likelihood, design, working.values, pilot.paths)
    squares, count = (working.precision * errors**2).sum(axis=0), working.worth.sum()
    absorbed = sum(learnt.sum() for learnt in pilot.learnt)
    inflation = count / jnp.maximum(count - absorbed, count / 2)
    tolerance = (30 * jnp.finfo(count.dtype).eps) ** 2 if count.dtype != jnp.float64 else 1e-16
    rounding = tolerance * working.precision.sum()
    own_var = pooled = jnp.maximum(squares.sum(), rounding) / count * inflation
    if likelihood.count.ndim:
        own_var = (squares * inflation + pooled / 100) / (working.worth + 0.01)
    sd = jnp.sqrt(own_var) * design.spread
    scale = sd / jnp.sqrt(2 * jnp.maximum(likelihood.count, 1))
    return Start({"noise_sd": sd}, {"noise_sd": scale}, squares.sum() <= rounding), pooled


def _scoring_step(
    likelihood: Likelihood, params: Params, pilot: _Pilot, rescale: Array
) -> tuple[Params, Params]:
    """Better step sizes and persistences, and their standard errors, taking each state as a lone local level.

    There, if the data remove a share `a` of each step's variance `q`, a smoothed step's mean square is
    `a * q`, and it holds `a * (1 + a ** 2) / 4` of information on `log(q)`.
    """
    start, scale = {}, {}
    ages = jnp.arange(len(likelihood.effect_age)), likelihood.effect_age
    by_side = zip(*(coefficients(likelihood.blocks, part) for part in pilot), strict=True)
    for (name, (side, unit)), age, parts in zip(likelihood.sides.items(), ages, by_side, strict=True):
        path, steps, learnt = (jnp.atleast_3d(part)[1:] for part in (jnp.roll(parts[0], 1, 0), *parts[1:]))
        path, steps, learnt = (jnp.where(age[1:, None, None] > 0, x, 0) for x in (path, steps, learnt))
        sd, count = params[f"{name}_sd"] * rescale, jnp.maximum(jnp.sum(age > 0), 1).astype(unit.dtype)
        size, pull, squares, learnt = (x.sum(axis=(0, 2)) for x in (path**2, path * steps, steps**2, learnt))
        decays = name == "effect" and "persistence" in params
        shift = divide(pull, size, (size > 0) & (decays and side.trend == "walk"))
        squares = _to_noises(side, (squares - shift * pull) * unit**2)
        learnt = _to_noises(side, learnt)
        share = jnp.clip(learnt / count / path.shape[2], 1e-3, 0.99)
        # One imagined step of the present size steadies a short series.
        ratio = (squares / sd**2 + 1) / (learnt + 1)
        change = jnp.clip(ratio ** (1 / (1 + share**2)), 1 / 3, 10)
        start[f"{name}_sd"] = sd * change
        grown = share * change / jnp.sqrt(1 + share**2 * (change**2 - 1))
        information = learnt * grown / share * (1 + grown**2)
        scale[f"{name}_sd"] = sd * change / jnp.sqrt(jnp.maximum(information, 1))
        if decays:
            own = slice(side.columns)
            signal = 4 * grown[own] ** 2 / (1 - grown[own] ** 2)

            def gain(persistence: Array, signal: Array = signal) -> Array:
                """How much of a decay the smoother follows."""
                return jnp.maximum(signal / (signal + 4 * (1 - persistence) ** 2), 0.1)

            guess = params["persistence"] + shift[own]
            start["persistence"] = jnp.clip(params["persistence"] + shift[own] / gain(guess), 0.5, 1)
            error = (sd * change)[own] / unit[own] / jnp.sqrt(size[own] * gain(start["persistence"]))
            scale["persistence"] = jnp.clip(error, 1e-4, 0.1)
    return start, scale
