"""The future of a fitted structural model, from the law of the state after its last time."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal.core.estimate import Estimate, from_draws, from_moments
from jaxcausal.inference.structures import Structural
from jaxcausal_kernels.statespace.diffuse import Moments
from jaxcausal_kernels.statespace.forecasting import project
from jaxcausal_kernels.statespace.model import StateSpace, at_times, starting_from
from jaxcausal_kernels.statespace.sampling import draw_paths

_DRAWS = 10_000  # Behind a family's intervals.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


class Future(NamedTuple):
    model: Structural
    first: Moments
    start: int
    steps: int

    def _space(self) -> StateSpace:
        return at_times(self.model.state_space({}, self.start + self.steps), slice(self.start, None))

    def _sizes(self) -> Float[Array, " step"]:
        return self.model.sizes(self.start + self.steps)[self.start :]

    def paths(self, key: PRNGKeyArray, draws: int) -> Float[Array, "draw step"]:
        space, first, family = self._space(), self.first, self.model.family
        paths = draw_paths(starting_from(space, first.mean, first.cov), key, self.steps, draws, centred=False)
        values = paths[1][:, 0].T
        if family is not None:
            family, signal = lax.stop_gradient((family._with_params(self.model.values), values))
            sizes = jnp.broadcast_to(lax.stop_gradient(self._sizes()), signal.shape)
            values = family.sample(jax.random.fold_in(key, 1), signal, sizes).astype(signal.dtype)
        return jnp.where(jnp.isinf(project(space, first, self.steps).cov[:, 0, 0]), jnp.nan, values)

    def estimate(self, cumulative: bool, level: Array) -> Estimate:
        """A family's intervals are order statistics of paths, and so whole numbers if those are."""
        ahead, summed = project(self._space(), self.first, self.steps), jnp.cumsum if cumulative else None
        mean, var = ahead.mean[:, 0], ahead.cov[:, 0, 0]
        if self.model.family is None:
            spread = jnp.asarray(ahead.cumulative_cov).ravel() if summed else var
            return from_moments(summed(mean) if summed else mean, spread, level)
        paths = self.paths(jax.random.key(0), _DRAWS)
        found = from_draws(summed(paths, axis=1) if summed else paths, level)
        signals = mean + jnp.sqrt(var) * _NODES.astype(mean.dtype)[:, None]
        if moments := self.model.family._moments(signals, self._sizes()):
            exact = (_WEIGHTS / _WEIGHTS.sum()).astype(mean.dtype) @ moments[0]
            found = eqx.tree_at(lambda x: x.value, found, summed(exact) if summed else exact)
        return found
