"""Laws of an observation given its signal, which is on the scale of the link."""

import abc
import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jaxcausal_kernels import loops

PREFIX = "observation_"  # Of a family's fields, among a model's parameters.


class Family(eqx.Module):
    """The law of an observation given its signal. For one of your own, define `log_density` in a subclass.

    A fit estimates the positive fields that `estimated` names, as "observation_" and the field's name.
    Forecasts also need `sample`. Where a family is asked for, a function `(y, signal)` will do as well.

    Example:
        >>> class Exponential(jc.kernels.Family):
        ...     def log_density(self, y, signal, size):
        ...         return -signal - y * jnp.exp(-signal)
        >>> float(Exponential().log_density(2.0, 0.0, 1.0))
        -2.0
    """

    estimated: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def log_density(self, y: Array, signal: Array, size: Array) -> Array:
        """The log density of each observation. It must be smooth in the signal.

        Args:
            y, signal, size: Arrays of one shape. `size` is the exposure or the trials, and otherwise 1.

        Returns:
            An array of that shape.

        Example:
            >>> round(float(jc.kernels.Poisson().log_density(jnp.array(0.0), 0.0, 2.0)), 3)
            -2.0
        """

    def sample(self, key: PRNGKeyArray, signal: Array, size: Array) -> Array:
        """Draw an observation for each signal.

        Args:
            key: Fixes all random draws.
            signal, size: As for `log_density`.

        Returns:
            The observations.

        Example:
            >>> jc.kernels.Binomial().sample(key, jnp.full(2, 50.0), jnp.full(2, 3.0)).tolist()
            [3.0, 3.0]
        """
        raise TypeError("To forecast or simulate, give a subclass of jc.kernels.Family that defines sample.")

    def _kernel(self, y: Array, signal: Array, size: Array) -> Array:
        """`log_density`, less any costly part that does not depend on the signal."""
        return self.log_density(y, signal, size)

    def _moments(self, signal: Array, size: Array) -> tuple[Array, Array] | None:
        """The observation's mean and variance, if they are known."""
        return None

    def _start(self, y: Array, size: Array) -> Array:
        """A signal that suits each observation alone."""

        def newton(_: Array, signal: Array) -> Array:
            slope, bend = derivatives(lambda x: self._kernel(y, x, size), signal)
            step = jnp.nan_to_num(slope / jnp.maximum(-bend, jnp.abs(slope) / (1 + jnp.abs(signal) / 2)))
            tried = signal + step
            return jnp.where(self._kernel(y, tried, size) > self._kernel(y, signal, size), tried, signal)

        own = loops.fori_loop(0, 40, newton, jnp.zeros_like(y))
        # The best signal for one observation can be infinite, as for a count of zero.
        slope, bend = derivatives(lambda x: self._kernel(y, x, size), own)
        return jnp.where(slope**2 < 1e-4 * bend**2, own, 0)

    def _least_weight(self, y: Array, signal: Array) -> Array:
        """What stands for the curvature where the log density is not concave."""
        return jnp.zeros_like(signal)

    def _allows(self, y: Array, size: Array) -> Bool[Array, "..."]:
        return jnp.isfinite(y)

    def _guess(self, y: Array, size: Array) -> dict[str, Array]:
        """Starts for the estimated fields, from a series with gaps."""
        return {name: getattr(self, name) for name in self.estimated}

    def _params(self) -> dict[str, Array]:
        """The fields that hold numbers, by their names in a fit."""
        fields = (x.name for x in dataclasses.fields(self) if not x.metadata.get("static"))
        return {
            PREFIX + x: jnp.asarray(getattr(self, x)) for x in fields if eqx.is_array_like(getattr(self, x))
        }

    def _with_params(self, params: Mapping[str, Array]) -> Self:
        changed = copy.copy(self)
        for name in vars(self).keys() & {x.removeprefix(PREFIX) for x in params if x.startswith(PREFIX)}:
            object.__setattr__(changed, name, params[PREFIX + name])
        return changed


class _Function(Family):
    function: Callable[[Array, Array], Array] = eqx.field(static=True)

    def log_density(self, y: Array, signal: Array, size: Array) -> Array:
        return self.function(y, signal + jnp.log(size))


FamilyLike = Family | Callable[[Array, Array], Array]


def as_family(given: FamilyLike) -> Family:
    if isinstance(given, Family):
        return given
    if isinstance(given, type) or not callable(given):
        raise TypeError(f"family must be such as jc.kernels.Poisson(), or a log density; got {given!r}.")
    return _Function(given)


def size_of(family: Family, exposure: ArrayLike | None, trials: ArrayLike | None) -> ArrayLike | None:
    """Whichever of the two the family takes."""
    name = type(family).__name__
    if exposure is not None and (trials is not None or isinstance(family, Binomial | StudentT)):
        raise ValueError(f"exposure is for a count with no upper bound. Leave it out, or {name}.")
    if trials is not None and isinstance(family, Poisson | NegativeBinomial | StudentT):
        raise ValueError(f"{name} takes no trials. Use Binomial, or give them as exposure.")
    return trials if exposure is None else exposure


def derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The first and second, of a function that takes each entry on its own."""
    ones = jnp.ones_like(x)
    return jax.jvp(lambda x: jax.jvp(function, (x,), (ones,))[1], (x,), (ones,))


# Counts' densities are in Loader's (2000) form, whose terms stay small however large the counts are.


def _half_deviance(count: Array, log_mean: Array) -> Array:
    excess = log_mean - jnp.log(jnp.where(count > 0, count, 1))
    growth = jnp.expm1(jnp.where(count > 0, excess, 0))
    return jnp.where(count > 0, count * (growth - excess), jnp.exp(excess))


def _stirling_rest(count: Array) -> Array:
    """log(count!) - count log(count) + count."""
    small, large = jnp.where(count > 0, jnp.minimum(count, 30), 1), jnp.maximum(count, 30)
    exact = special.gammaln(small + 1) - small * jnp.log(small) + small
    series = jnp.log(2 * math.pi * large) / 2 + (1 / 12 - (1 / 360 - large**-2 / 1260) * large**-2) / large
    return jnp.where(count >= 30, series, jnp.where(count > 0, exact, 0))


def _is_count(y: Array) -> Array:
    return (y >= 0) & (y == jnp.round(y)) & (y < jnp.inf)


def _poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """JAX's sampler works in single precision, so a large mean gets the Cornish-Fisher expansion."""
    exact, normal = jax.random.split(key)
    z = jax.random.normal(normal, mean.shape, mean.dtype)
    small = jax.random.poisson(exact, jnp.where(mean < 1e4, mean, 0)).astype(mean.dtype)
    return jnp.where(mean < 1e4, small, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6))


class Poisson(Family):
    """Counts whose mean is the exposure times the exponential of the signal.

    Example:
        >>> round(float(jnp.exp(jc.kernels.Poisson().log_density(jnp.array(1.0), 0.0, 1.0))), 3)
        0.368
    """

    def log_density(self, y: Array, signal: Array, size: Array) -> Array:
        return self._kernel(y, signal, size) - _stirling_rest(y)

    def sample(self, key: PRNGKeyArray, signal: Array, size: Array) -> Array:
        return _poisson(key, size * jnp.exp(signal))

    def _kernel(self, y: Array, signal: Array, size: Array) -> Array:
        return -_half_deviance(y, signal + jnp.log(size))

    def _moments(self, signal: Array, size: Array) -> tuple[Array, Array]:
        return size * jnp.exp(signal), size * jnp.exp(signal)

    def _start(self, y: Array, size: Array) -> Array:
        return jnp.log((y + 0.5) / size)

    def _allows(self, y: Array, size: Array) -> Array:
        return _is_count(y)


class NegativeBinomial(Poisson):
    """Counts with the mean of `Poisson`, and the variance `mean + dispersion * mean**2`.

    Args:
        dispersion: Zero or more. A fit estimates it as "observation_dispersion".

    Example:
        >>> round(float(jc.kernels.NegativeBinomial(1.0).log_density(jnp.array(0.0), 0.0, 1.0)), 3)
        -0.693
    """

    dispersion: ArrayLike = 0.1

    estimated: ClassVar[tuple[str, ...]] = ("dispersion",)

    def _shape(self, like: Array) -> Array:
        return 1 / (jnp.asarray(self.dispersion, like.dtype) + float(jnp.finfo(like.dtype).eps) ** 0.75)

    def log_density(self, y: Array, signal: Array, size: Array) -> Array:
        shape = self._shape(y)
        constant = _stirling_rest(y + shape) - _stirling_rest(shape) - _stirling_rest(y)
        return self._kernel(y, signal, size) + constant - jnp.log1p(y / shape)

    def sample(self, key: PRNGKeyArray, signal: Array, size: Array) -> Array:
        (mixing, key), shape = jax.random.split(key), self._shape(signal)
        return super().sample(
            key, signal, size * jax.random.gamma(mixing, shape, signal.shape, signal.dtype) / shape
        )

    def _kernel(self, y: Array, signal: Array, size: Array) -> Array:
        shape, log_mean = self._shape(y), signal + jnp.log(size)
        excess = jnp.log1p(y / shape) - jnp.log1p(jnp.exp(log_mean) / shape)
        return -_half_deviance(y, log_mean + excess) - shape * (jnp.expm1(excess) - excess)

    def _moments(self, signal: Array, size: Array) -> tuple[Array, Array]:
        mean = size * jnp.exp(signal)
        return mean, mean + self.dispersion * mean**2

    def _guess(self, y: Array, size: Array) -> dict[str, Array]:
        noise = jnp.nanmean(1 / (y + 1))
        return {"dispersion": jnp.fmax(jnp.nanvar(jnp.diff(self._start(y, size))) / 2 - noise, noise / 4) / 2}


class Binomial(Family):
    """Successes in the trials, whose log odds are the signal. Without trials, each observation is 0 or 1.

    Example:
        >>> round(float(jc.kernels.Binomial().log_density(jnp.array(1.0), 0.0, 2.0)), 3)
        -0.693
    """

    def log_density(self, y: Array, signal: Array, size: Array) -> Array:
        constant = _stirling_rest(size) - _stirling_rest(y) - _stirling_rest(size - y)
        return self._kernel(y, signal, size) + constant

    def sample(self, key: PRNGKeyArray, signal: Array, size: Array) -> Array:
        return jax.random.binomial(key, size, jax.nn.sigmoid(signal), signal.shape, signal.dtype)

    def _kernel(self, y: Array, signal: Array, size: Array) -> Array:
        successes, failures = (jnp.log(size) + jax.nn.log_sigmoid(x) for x in (signal, -signal))
        return -_half_deviance(y, successes) - _half_deviance(size - y, failures)

    def _moments(self, signal: Array, size: Array) -> tuple[Array, Array]:
        mean = size * jax.nn.sigmoid(signal)
        return mean, mean * jax.nn.sigmoid(-signal)

    def _start(self, y: Array, size: Array) -> Array:
        return jnp.log((y + 0.5) / (size - y + 0.5))

    def _allows(self, y: Array, size: Array) -> Array:
        return _is_count(y) & _is_count(size - y)


class StudentT(Family):
    """The signal plus noise with heavy tails, so that an outlier barely moves the states.

    Args:
        df: The degrees of freedom, which `fit_structural` leaves as they are.
        scale: Of the noise. A fit estimates it as "observation_scale".

    Example:
        >>> round(float(jnp.exp(jc.kernels.StudentT(4.0).log_density(jnp.array(0.0), 0.0, 1.0))), 3)
        0.375
    """

    df: ArrayLike = 4.0
    scale: ArrayLike = 1.0

    estimated: ClassVar[tuple[str, ...]] = ("scale",)

    def log_density(self, y: Array, signal: Array, size: Array) -> Array:
        df = jnp.asarray(self.df, y.dtype)
        constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - jnp.log(math.pi * df) / 2
        return self._kernel(y, signal, size) + constant - jnp.log(self.scale)

    def sample(self, key: PRNGKeyArray, signal: Array, size: Array) -> Array:
        return signal + self.scale * jax.random.t(key, self.df, signal.shape, signal.dtype)

    def _kernel(self, y: Array, signal: Array, size: Array) -> Array:
        return -(self.df + 1) / 2 * jnp.log1p(((y - signal) / self.scale) ** 2 / self.df)

    def _moments(self, signal: Array, size: Array) -> tuple[Array, Array]:
        df = jnp.asarray(self.df, signal.dtype)
        return signal, jnp.full_like(signal, self.scale**2 * df / jnp.maximum(df - 2, 0))

    def _start(self, y: Array, size: Array) -> Array:
        return y

    def _least_weight(self, y: Array, signal: Array) -> Array:
        """A tenth of the weight in EM, the curvature of a normal density that lies below this one."""
        df = jnp.asarray(self.df, signal.dtype)
        return (df + 1) / (df * self.scale**2 + (y - signal) ** 2) / 10

    def _guess(self, y: Array, size: Array) -> dict[str, Array]:
        steps = jnp.abs(jnp.diff(y))
        typical = jnp.nanmedian(jnp.where(steps > 0, steps, jnp.nan))
        return {"scale": 0.7 * jnp.where(typical > 0, typical, 1)}
