"""A pilot smoother, which gives the optimiser its start, its scales and a path to centre the data on."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal.inference.parameters import Params
from jaxcausal.methods.transfer.blocks import cell_values, coefficients
from jaxcausal.methods.transfer.design import Design, Working, masked_mean
from jaxcausal.methods.transfer.likelihood import Likelihood
from jaxcausal.methods.transfer.states import Side
from jaxcausal_kernels.linalg import divide, safe_sqrt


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
    # Only ratios matter to a smoother's mean. This noise keeps the vague priors vague.
    noise = 0.1 * variances["baseline"][0] ** -0.5
    params = {"noise_sd": jnp.full_like(likelihood.count, noise * likelihood.spread)}
    for name, (side, unit) in likelihood.sides.items():
        typical = jnp.sqrt(variances[name] * side.typical_variance.astype(unit.dtype))
        params[f"{name}_sd"] = _to_noises(side, noise * typical * unit)
    return params


def centre(likelihood: Likelihood, design: Design, working: Working) -> tuple[Likelihood, Start]:
    """The likelihood of `working` around its pilot path, and where to begin maximising it."""
    fixed, held_design, held = lax.stop_gradient((likelihood, design, working))
    variances = _sampling_variances(fixed, held_design, held)
    paths = fixed.smoothed(_pilot_params(fixed, variances))
    start = _start(fixed, held_design, held, paths, variances)
    # The information form cannot hold noiseless data, and a lone series' optimum can lie there.
    least = start.params["noise_sd"].min() * (1e-4 if design.spread.dtype == jnp.float64 else 1e-2)
    likelihood = likelihood.with_data(design.columns, working, paths)
    return eqx.tree_at(lambda old: old.least_noise, likelihood, least), start


def residuals(
    likelihood: Likelihood, design: Design, values: Array, paths: tuple
) -> Float[Array, "time unit"]:
    baseline, effect = cell_values(likelihood.blocks, design.columns, paths)
    return values - baseline - design.columns.dose * effect


def _start(
    likelihood: Likelihood, design: Design, working: Working, paths: tuple, variances: dict[str, Array]
) -> Start:
    squares = (working.precision * residuals(likelihood, design, working.values, paths) ** 2).sum(axis=0)
    times, count = len(working.values), working.worth.sum()
    absorbed = 0.2 * times * sum(path.size // times for path in paths)
    inflation = count / jnp.maximum(count - absorbed, count / 2)
    tolerance = (30 * jnp.finfo(count.dtype).eps) ** 2 if count.dtype != jnp.float64 else 1e-16
    noise_var = jnp.maximum(squares.sum(), tolerance * working.precision.sum()) / count * inflation
    own_var = noise_var
    if likelihood.count.ndim:
        own_var = (squares * inflation + noise_var / 100) / (working.worth + 0.01)
    params = {"noise_sd": jnp.sqrt(own_var) * design.spread}
    scale = {"noise_sd": params["noise_sd"] / jnp.sqrt(2 * jnp.maximum(likelihood.count, 1))}

    baseline, effect = coefficients(likelihood.blocks, paths)
    moving = {"baseline": jnp.arange(times) > 0, "effect": likelihood.effect_age > 0}
    for name, path in (("baseline", baseline), ("effect", effect[..., None])):
        side, unit = likelihood.sides[name]
        previous, now, live = path[:-1], path[1:], moving[name][1:, None, None]
        size = jnp.where(live, previous**2, 0).sum(axis=(0, 2))
        decays = name == "effect" and side.trend != "linear"
        persistence = jnp.ones_like(size)
        if decays and side.trend == "walk":
            persistence = jnp.clip(
                divide(jnp.where(live, now * previous, 0).sum(axis=(0, 2)), size, size > 0), 0.5, 1
            )
        steps = masked_mean((now - persistence[:, None] * previous) ** 2, live, axis=0).mean(axis=1)
        # A season's steps are mostly its rotation, which is no noise.
        steps = jnp.where(np.arange(side.size) < side.columns, steps, 0)
        sd = safe_sqrt(
            jnp.maximum(
                1.5 * steps, noise_var * variances[name] * side.typical_variance.astype(size.dtype) / 15
            )
        )
        params[f"{name}_sd"] = _to_noises(side, sd * unit)
        scale[f"{name}_sd"] = params[f"{name}_sd"] * jnp.minimum(4.5 / jnp.sqrt(live.sum(dtype=sd.dtype)), 1)
        if decays:
            # A smoother rounds off a quick decay, so the pilot's persistence is too near one.
            params["persistence"] = jnp.maximum(persistence**1.5, 0.5)[: side.columns]
            scale["persistence"] = jnp.clip(2 * sd / jnp.sqrt(size), 1e-4, 0.1)[: side.columns]
            scale["persistence"] = jnp.nan_to_num(scale["persistence"], nan=0.1)
    return Start(params, scale, squares.sum() <= tolerance * working.precision.sum())
