"""One unit's data, arranged once so that each evaluation of the likelihood is cheap and well conditioned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.methods.arima.orders import Family
from jaxcausal_kernels import loops
from jaxcausal_kernels.structured import arma


class Unit(NamedTuple):
    """One unit's data, with zeros for NaN. `dose` has a column only if the treatment is a regressor."""

    outcome: Float[Array, " time"]
    dose: Float[Array, "time shift"]
    covariates: Float[Array, "time covariate"]
    fitted: Bool[Array, " time"]

    @property
    def fits_shift(self) -> bool:
        return self.dose.shape[-1] > 0


class Series(NamedTuple):
    """The columns (intercept, drift, dose, covariates, outcome), made orthonormal once differenced.

    Arrays over time are rolled so that row 0 is time `begin`, the first that differencing does not use up.
    The rows before it give the state its mean through `memory`, whose first columns stand for those of them
    that are missing. `transform` maps the original columns to these; a column that the model leaves out, or
    that is `redundant`, becomes zero.
    """

    levels: Float[Array, "time column"]
    differenced: Float[Array, "time column"]
    fitted: Bool[Array, " time"]
    span: Int[Array, ""]  # The rows up to the last fitted one.
    fitted_rows: Int[Array, ""]
    complete: Bool[Array, ""]
    sample_size: Float[Array, ""]  # Of observations, less those that differencing uses up.
    begin: Int[Array, ""]
    lost: Int[Array, ""]
    differencing: Float[Array, " lag"]
    memory: Float[Array, "lost unknown+column"]
    transform: Float[Array, "column column"]
    used: Bool[Array, " column"]
    redundant: Bool[Array, " column"]

    @property
    def spanned(self) -> Bool[Array, " time"]:
        return jnp.arange(len(self.fitted)) < self.span

    @property
    def scale(self) -> Float[Array, ""]:
        """The unit in which the outcome's column is measured."""
        return 1 / self.transform[-1, -1]


def rolled(values: Float[Array, "time *rest"], begin: Int[Array, ""]) -> Float[Array, "time *rest"]:
    """Time `begin` first. This compiles to less than `jnp.roll` does."""
    rows = (jnp.arange(len(values)) + begin) % len(values)
    chosen = jnp.asarray(values).at[rows]
    return chosen.get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


def lagged(values: Array, lag: int) -> Array:
    return arma.resize(jnp.pad(values, [(lag, 0)] + [(0, 0)] * (values.ndim - 1)), len(values))


def difference(values: Array, known: Array, lag: int, wanted: Array) -> tuple[Array, Array]:
    """One difference, if `wanted`, and the rows at which it is known."""
    return values - wanted * lagged(values, lag), known & (lagged(known, lag) | ~wanted)


def regression_columns(family: Family, unit: Unit) -> Float[Array, "time column"]:
    time = jnp.arange(len(unit.outcome), dtype=unit.outcome.dtype)[:, None]
    terms = [jnp.ones_like(time)] * family.has_intercept + [time] * family.has_drift
    return jnp.concatenate([*terms, unit.dose, unit.covariates, unit.outcome[:, None]], axis=1)


def arrange(family: Family, unit: Unit, differences: Int[Array, " 2"], drift: Bool[Array, ""]) -> Series:
    raw, fitted = regression_columns(family, unit), unit.fitted
    (times, size), dtype = raw.shape, raw.dtype
    time, lost = jnp.arange(times), differences[0] + family.period * differences[1]
    first, last = jnp.argmax(fitted), times - 1 - jnp.argmax(fitted[::-1])
    begin, count = first + lost, fitted.sum()
    spanned, span = (time >= begin) & (time <= last), jnp.maximum(last - begin + 1, 0)

    # Differencing absorbs the intercept, and a second difference the drift.
    optional = [lost == 0] * family.has_intercept + [drift & (differences.sum() < 2)] * family.has_drift
    used = jnp.stack(optional + [jnp.array(True)] * (size - len(optional)))
    mean = lax.stop_gradient(jnp.where(fitted[:, None], raw, 0).sum(axis=0) / count.astype(dtype))
    centre = mean.at[0].set(0) if family.has_intercept else jnp.where(lost > 0, mean, 0)
    centred = (raw - centre) * used

    # Gaps take the last fitted row, so that differencing leaves enough rows to choose a basis from.
    differenced, known = centred[jnp.maximum(lax.cummax(jnp.where(fitted, time, -1)), first)], fitted
    polynomial = jnp.ones(1, dtype)
    for lag, wanted, most in zip((1, family.period), differences, family.max_differences, strict=True):
        for index in range(most):
            differenced, known = difference(differenced, known, lag, wanted > index)
            factor = jnp.stack([jnp.ones((), dtype), -(wanted > index).astype(dtype)])
            polynomial = arma.multiply(polynomial, factor, lag)
    magnitude = jnp.where(fitted[:, None], jnp.abs(raw), 0).max(axis=0)
    scaled = jnp.where(spanned[:, None], differenced, 0) / jnp.sqrt(jnp.maximum(span, 1).astype(dtype))
    basis, redundant = loops.whole(_orthonormal_basis)(*lax.stop_gradient((scaled, magnitude)))
    levels = centred @ basis

    back = jnp.arange(family.max_lost)
    rows = (begin - 1 - back) % times
    # The first row is never missing.
    unknown = jnp.diag(((back < lost) & ~fitted[rows]).astype(dtype))[:, :-1]
    recent = jnp.concatenate([unknown, jnp.where(fitted[rows, None], levels[rows], 0)], axis=1)
    memory = -arma.hankel(polynomial[1:]) @ recent

    transform = basis
    if family.has_intercept:
        transform = basis.at[0].add(-jnp.where(used[0], centre @ basis, 0))
    by_time = (levels, jnp.where(known[:, None], differenced @ basis, 0), fitted & spanned)
    sizes = (span, by_time[-1].sum(), count == last - first + 1, (count - lost).astype(dtype), begin, lost)
    rest = (polynomial, memory, transform, used, redundant & used)
    return Series._make((*(rolled(values, begin) for values in by_time), *sizes, *rest))


def _orthonormal_basis(columns: Array, magnitude: Array) -> tuple[Array, Array]:
    """A triangular map to orthonormal columns, and which columns the earlier ones explain."""
    dtype, eye = columns.dtype, jnp.eye(columns.shape[1], dtype=columns.dtype)
    eps = float(jnp.finfo(dtype).eps)
    magnitude = jnp.where(magnitude > 0, magnitude, 1)
    columns /= magnitude
    # The first term is the rounding of the data themselves.
    floor = 8 * eps + max(1e-7, 100 * eps) * jnp.sqrt(jnp.square(columns).sum(axis=0))
    upper = jnp.linalg.qr(jnp.concatenate([columns, eye * floor / 1000]), mode="r")
    pivots = jnp.diagonal(upper)
    redundant = ~(jnp.abs(pivots) > floor)
    inverse = jax.scipy.linalg.solve_triangular(upper, eye) * jnp.sign(pivots)
    return jnp.where(redundant | redundant[:, None], 0, inverse / magnitude[:, None]), redundant
