"""The likelihood of a model that a user builds from named parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.inference.parameters import Params
from jaxcausal_kernels.statespace import laplace
from jaxcausal_kernels.statespace.families import Family, FamilyLike, as_family, size_of
from jaxcausal_kernels.statespace.likelihood import log_likelihood
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.sampling import simulation_smoother

_PROPOSALS = 32  # Paths of the approximating model, among which their weights choose one.


class Likelihood(NamedTuple):
    build: Callable[[Params], StateSpace]
    data: Float[Array, "time series"]
    family: Family | None
    size: ArrayLike | None

    @classmethod
    def of(
        cls,
        build: Callable[[Params], StateSpace],
        observations: ArrayLike,
        family: FamilyLike | None,
        exposure: ArrayLike | None,
        trials: ArrayLike | None,
    ) -> "Likelihood":
        data = jnp.asarray(observations)
        data = data[:, None] if data.ndim == 1 else data
        if family is not None:
            return cls(build, data, as_family(family), size_of(as_family(family), exposure, trials))
        if exposure is not None or trials is not None:
            raise ValueError("exposure and trials need a family, such as jc.kernels.Poisson().")
        return cls(build, data, None, None)

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        if self.family is None:
            return log_likelihood(self.build(params), self.data)
        family = self.family._with_params(params)
        return laplace.checked_approximation(
            self.build(params), self.data, family, self.size, None, 0
        ).log_likelihood

    def draw_path(self, params: Params, key: PRNGKeyArray) -> Float[Array, "time state"]:
        if self.family is None:
            return simulation_smoother(self.build(params), self.data, key)[0]
        family, (key, choice) = self.family._with_params(params), jax.random.split(key)
        paths, log_weights = laplace.weighted_paths(
            self.build(params), self.data, family, self.size, key, _PROPOSALS
        )
        return paths[jax.random.categorical(choice, log_weights)]
