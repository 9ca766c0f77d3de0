"""Where the search begins, and in what units, from the data alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcausal.inference.parameters import ParameterSpace, Params
from jaxcausal.inference.structures import FREQUENCY, NOISE, PARTIALS, Kind, Structural
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.statespace.families import PREFIX

Parts = Callable[[Params], tuple[Array, Array]]  # From coordinates to the engine's `likelihood_parts`.

# The power of each update. The first finds the overall size, which a longer step would overshoot.
_POWERS = (0.5, 0.5, 0.75, 0.75)
# Tried beside the components' own values: first and second partial autocorrelations, and a damping.
_FIRST, _SECOND = (0.9, 0.5, -0.5, 0.8, 0.98), (0.0, 0.0, 0.0, -0.6, 0.0)
_DAMPING = 0.9
_SEARCHED = 2


def starting_spaces(
    model: Structural, series: Float[Array, " time"], parts: Parts, *, tries_shapes: bool = True
) -> ParameterSpace:
    """The starts that are worth a search, on a first axis."""
    kinds, guesses = model.kinds(), {}
    if model.family is not None:
        observed = model.observed({}, series)
        guessed = model.family._guess(series, observed.size[:, 0])
        guesses = {PREFIX + name: value for name, value in guessed.items()}
        guesses = {name: kinds[name].coordinate(value) for name, value in guesses.items() if name in kinds}
        series = jnp.where(observed.seen, observed.start(), jnp.nan)[:, 0]
    sds = {name: sd for name, sd in _rough_sds(model, series).items() if name in kinds}
    shapes = {
        name: _tries(kind, model.values[name], len(series))
        for name, kind in kinds.items()
        if name not in sds | guesses
    }
    constraints = {name: kind.constraint for name, kind in kinds.items()}

    def start_from(shape: Params) -> tuple[ParameterSpace, Array]:
        found, errors, value = _balanced(lambda sds: parts(guesses | shape | sds), sds, series.dtype)
        return ParameterSpace(guesses | shape | found, constraints, errors), value

    if not (shapes and tries_shapes):
        return jax.tree.map(lambda leaf: leaf[None], start_from({x: y[0] for x, y in shapes.items()})[0])
    spaces, values = loops.map_in_lanes(start_from, shapes)
    # The likelihood at a period says little of that at a nearby one.
    count = len(values) if any(kind is FREQUENCY for kind in kinds.values()) else _SEARCHED
    likeliest = jnp.argsort(-jnp.nan_to_num(values, nan=-jnp.inf))[:count]
    return jax.tree.map(lambda leaf: leaf[likeliest], spaces)


def _rough_sds(model: Structural, series: Float[Array, " time"]) -> Params:
    """Shares of a typical change. They err on the large side, from which a variance falls quickly."""
    steps, spread = jnp.nanstd(jnp.diff(series)), jnp.nanstd(series)
    size = jnp.where(steps > 0, steps, jnp.where(spread > 0, spread, 1))
    sds = {NOISE: 0.7 * size}
    for term in model.terms:
        own = term.build(
            dict.fromkeys([x for x in term.named() if x.endswith("sd")], jnp.ones_like(size)), len(series)
        )
        reach = jnp.sqrt(jnp.nanmean((own.loadings**2 * own.state_var).sum(axis=-1)))
        for name, (argument, value) in term.named().items():
            share = 0.02 if argument == "slope_sd" else 0.1 if own.size > 3 else 0.3
            if argument.endswith("sd"):
                sds[name] = jnp.full_like(value, share * size / jnp.where(reach > 0, reach, 1))
    return sds


def _tries(kind: Kind, own: Array, times: int) -> Float[Array, "try ..."]:
    low, high = map(float, kind.constraint)
    first = jnp.clip(kind.coordinate(own), low + 0.01 * (kind is not FREQUENCY), high - 0.01)
    if kind is FREQUENCY:
        others = kind.coordinate(jnp.geomspace(4, max(times / 4, 8), len(_FIRST)))
    elif kind is PARTIALS:
        others = jnp.pad(jnp.array([_FIRST, _SECOND]).T, ((0, 0), (0, len(own))))[:, : len(own)]
    else:
        others = jnp.full(
            (len(_FIRST), *own.shape), 0.0 if own.ndim else _DAMPING
        )  # Moving averages have lags.
    return jnp.concatenate([first[None], others.astype(own.dtype)])


def _balanced(parts: Parts, sds: Params, dtype: jnp.dtype) -> tuple[Params, Params, Array]:
    """A few Fellner-Schall updates (Wood and Fasiolo 2017), with rough standard errors and the likelihood.

    A variance's score is a sum of squares less its degrees of freedom, and the update multiplies the variance
    by their ratio.
    """

    def update(sds: Params, power: Array) -> tuple[Params, tuple[Params, Array]]:
        values, pull = jax.vjp(parts, sds)
        one = jnp.ones_like(values[0])
        (squares,), (volume,) = pull((one, 0 * one)), pull((0 * one, one))
        moved, errors = {}, {}
        for name, sd in sds.items():
            df, is_felt = -volume[name] * sd, volume[name] < 0
            ratio = jnp.where(is_felt, divide(squares[name], -volume[name], is_felt), 1)
            moved[name] = sd * jnp.clip(ratio, 1e-8, 1e8) ** power
            errors[name] = moved[name] * jnp.where(
                is_felt, jnp.maximum(df * jnp.minimum(ratio, 1), 1e-6) ** -0.5, 1
            )
        return moved, (errors, jnp.add(*values))

    sds, found = loops.inner_scan(update, sds, jnp.array(_POWERS, dtype))
    return sds, *jax.tree.map(lambda leaf: leaf[-1], found)
