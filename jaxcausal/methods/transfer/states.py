"""How the coefficients of the baseline, or of the effect, move over time."""

import dataclasses
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxcausal_kernels.statespace import components
from jaxcausal_kernels.structured.chain import Dynamics

TRENDS = ("walk", "drift", "linear")
# The prior variance of a first coefficient in standard units: flat for all practical purposes.
VAGUE = 1e6
_MAX_HARMONICS = 6


@dataclasses.dataclass(frozen=True)
class Side:
    """The states are the coefficients, then their slopes if there is a trend, then the intercept's seasons.

    The standard deviations are the coefficients', then the slopes' if they move, then one for the seasons.
    """

    columns: int
    trend: str
    seasons: float | None

    @cached_property
    def _slopes(self) -> int:
        return 0 if self.trend == "walk" else self.columns

    @cached_property
    def _harmonics(self) -> int:
        return 0 if self.seasons is None else min(int(self.seasons // 2), _MAX_HARMONICS)

    @cached_property
    def _waves(self) -> int:
        return 2 * self._harmonics - (2 * self._harmonics == self.seasons)

    def _cycle(self) -> components.Component:
        return components.trigonometric_seasons(self.seasons or 0, self._harmonics)

    @property
    def size(self) -> int:
        return self.columns + self._slopes + self._waves

    @property
    def column_of_state(self) -> np.ndarray:
        return np.r_[np.arange(self.columns), np.arange(self._slopes), np.zeros(self._waves, int)]

    @property
    def noise_of_state(self) -> np.ndarray:
        """A 0/1 matrix from the standard deviations to the states that they drive."""
        moving = self.columns + self._slopes * (self.trend == "linear")
        matrix = np.zeros((self.size, moving + bool(self._waves)), bool)
        matrix[np.arange(moving), np.arange(moving)] = True
        matrix[self.columns + self._slopes :, -1] = True
        return matrix

    @property
    def typical_variance(self) -> np.ndarray:
        """Of each state's step, relative to the sampling variance of its coefficient at one time."""
        slopes = 1e-3 if self.trend == "linear" else 0.0
        return np.repeat([0.3, slopes, 3e-3], [self.columns, self._slopes, self._waves])

    def rows(self, columns: Float[Array, "column unit"]) -> Float[Array, "state unit"]:
        rows = jnp.pad(columns, ((0, self._slopes), (0, 0)))
        if not self._waves:
            return rows
        return jnp.concatenate([rows, self._cycle().loadings.astype(rows.dtype)[:, None] * columns[0]])

    def dynamics(
        self,
        age: Array,
        variance: Array,
        prior_multiplier: Array,
        persistence: Float[Array, "time column"] | None = None,
    ) -> Dynamics:
        """States are zero until `age` is, then drawn from their vague prior."""
        dtype, age = variance.dtype, age[:, None]
        own, coupling = jnp.ones((len(age), self.size), dtype), None
        if self.size > self.columns:
            trend = components.local_linear_trend() if self._slopes else components.level()
            blocks = [jnp.kron(trend.transition, jnp.eye(self.columns))]
            matrix = block_diag(*blocks, *([self._cycle().transition] if self._waves else [])).astype(dtype)
            own, coupling = own * jnp.diagonal(matrix), matrix - jnp.diag(jnp.diagonal(matrix))
        if persistence is not None:
            own = jnp.concatenate([persistence, own[:, self.columns :]], axis=1)
        variance = jnp.where(age > 0, variance, jnp.where(age == 0, self.prior_variance(prior_multiplier), 0))
        return Dynamics(jnp.where(age > 0, own, 0), coupling, jnp.zeros_like(own), variance)

    def prior_variance(self, prior_multiplier: Array) -> Float[Array, " state"]:
        return VAGUE * jnp.where(np.arange(self.size) == 0, prior_multiplier, 1)


def join(parts: list[Dynamics]) -> Dynamics:
    """Independent groups of states as one."""
    coupling = None
    if any(part.coupling is not None for part in parts):
        blank = [jnp.zeros((part.offset.shape[1],) * 2, part.offset.dtype) for part in parts]
        coupling = block_diag(
            *(x if p.coupling is None else p.coupling for p, x in zip(parts, blank, strict=True))
        )
    persistence, offset, variance = (
        jnp.concatenate([getattr(part, name) for part in parts], axis=1)
        for name in ("persistence", "offset", "variance")
    )
    return Dynamics(persistence, coupling, offset, variance)
