"""The linear Gaussian state-space model as a NumPyro distribution. Importing this module loads NumPyro."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.distributions import Distribution, biject_to, constraints

from jaxcausal.core.method import check_count
from jaxcausal_kernels.statespace.likelihood import log_likelihood
from jaxcausal_kernels.statespace.model import StateSpace, fields_by_time
from jaxcausal_kernels.statespace.sampling import simulate


class _RealOrMissing(constraints.Constraint):
    event_dim = 2

    def __call__(self, value: Array) -> Array:
        return ~jnp.isinf(value).any(axis=(-2, -1))

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {})


@biject_to.register(_RealOrMissing)
def _identity(_: _RealOrMissing) -> Any:
    return biject_to(constraints.real_matrix)


class LinearGaussian(Distribution):
    """A NumPyro distribution of a model's observations (time, series), with its states integrated out.

    With diffuse states `log_prob` is the diffuse likelihood, and `sample` starts them from `initial_mean` and
    `initial_cov`.

    Args:
        model: The state-space model, or a batch of them as `jax.vmap` makes one. That gives the batch shape.
        times: How many steps it runs for.
        validate_args: As in NumPyro.

    Example:
        >>> jc.inference.LinearGaussian(model, 100).event_shape
        (100, 1)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = _RealOrMissing()
    pytree_data_fields = ("model",)

    def __init__(self, model: StateSpace, times: int, *, validate_args: bool | None = None):
        if not isinstance(model, StateSpace):
            raise TypeError(f"model must be a StateSpace, got {type(model).__name__}.")
        times = check_count("times", times, 1)
        self.model, batch = model, model.initial_mean.shape[:-1]
        jax.eval_shape(lambda place: fields_by_time(self._member(place), times), 0)  # Refuses a wrong length.
        super().__init__(batch, (times, model.design.shape[-2]), validate_args=validate_args)

    def _member(self, place: Array) -> StateSpace:
        batch = self.model.initial_mean.shape[:-1]
        if not batch:
            return self.model
        index = jnp.unravel_index(place, batch)
        return jax.tree.map(lambda leaf: leaf[index], self.model)

    def _places(self) -> Int[Array, "*batch"]:
        return jnp.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*draw time series"]:
        """Simulate the model.

        Args:
            key: Fixes all random draws.
            sample_shape: The leading axes.

        Returns:
            Observations, (*sample_shape, *batch_shape, time, series).

        Example:
            >>> jc.inference.LinearGaussian(model, 100).sample(key, (3,)).shape
            (3, 100, 1)
        """
        places = jnp.tile(self._places().ravel(), math.prod(sample_shape))
        draws = jax.vmap(lambda place, key: simulate(self._member(place), key, self.event_shape[0])[1])(
            places, jax.random.split(key, len(places))
        )
        return draws.reshape(self.shape(sample_shape))

    def log_prob(self, value: ArrayLike) -> Float[Array, "*draw"]:
        """The log density, by the Kalman filter.

        Args:
            value: Observations (..., time, series), in which NaN is missing.

        Returns:
            One number for each series of observations, broadcast against the batch of models.

        Example:
            >>> jc.inference.LinearGaussian(model, 100).log_prob(y).shape
            ()
        """
        value = jnp.asarray(value)
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"The observations must have shape {self.event_shape}, got {value.shape}. "
                "For one series use y[:, None]."
            )
        density = jnp.vectorize(
            lambda place, y: log_likelihood(self._member(place), y), signature="(),(t,s)->()"
        )
        return density(self._places(), value)
