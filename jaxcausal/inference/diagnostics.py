"""Whether chains have mixed: split R-hat and effective sample size (Gelman et al. 2013, chapter 11)."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

MIN_DRAWS = 4  # Each half of a chain needs a variance.


class Diagnostics(eqx.Module):
    """Whether chains have mixed.

    Attributes:
        r_hat, ess: Split R-hat and effective sample size of each named quantity. One that has the same value
            in every draw gets NaN.
        divergences: How many transitions diverged.

    Example:
        >>> int(sampled.fit.diagnostics.divergences)
        0
    """

    r_hat: dict[str, Array]
    ess: dict[str, Array]
    divergences: Int[Array, ""]

    @property
    def max_r_hat(self) -> Float[Array, ""]:
        """The worst R-hat, passing over NaN."""
        return jnp.nanmax(self._flat(self.r_hat), axis=-1)

    @property
    def min_ess(self) -> Float[Array, ""]:
        """The least effective sample size, passing over NaN."""
        return jnp.nanmin(self._flat(self.ess), axis=-1)

    def _flat(self, values: dict[str, Array]) -> Array:
        batch = jnp.shape(self.divergences)
        return jnp.concatenate([x.reshape(*batch, -1) for x in values.values() if x.size], axis=-1)


def diagnose(
    posterior: Mapping[str, Float[Array, "chain draw ..."]], divergences: ArrayLike = 0
) -> Diagnostics:
    """Diagnose named draws. One chain is enough, as each is split in two."""
    columns = [x.reshape(*x.shape[:2], x.size // (x.shape[0] * x.shape[1])) for x in posterior.values()]
    r_hat, ess = _r_hat_and_ess(jnp.moveaxis(jnp.concatenate(columns, axis=-1), -1, 0))

    def by_name(values: Array) -> dict[str, Array]:
        named, start = {}, 0
        for (name, draws), block in zip(posterior.items(), columns, strict=True):
            named[name] = values[start : start + block.shape[-1]].reshape(draws.shape[2:])
            start += block.shape[-1]
        return named

    return Diagnostics(by_name(r_hat), by_name(ess), jnp.asarray(divergences, jnp.int32))


def _r_hat_and_ess(draws: Float[Array, "quantity chain draw"]) -> tuple[Array, Array]:
    if draws.shape[-1] < MIN_DRAWS:
        raise ValueError(f"Diagnostics need at least {MIN_DRAWS} draws a chain, got {draws.shape[-1]}.")
    length = draws.shape[-1] // 2
    halves = jnp.concatenate([draws[..., :length], draws[..., -length:]], axis=1) - draws[:, :1, :1]
    # In units of the range, so that squares neither overflow nor vanish. A constant becomes NaN here.
    halves /= jnp.abs(halves).max(axis=(1, 2), keepdims=True)
    means = halves.mean(axis=-1)
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = jnp.fft.rfft(halves - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocov = jnp.fft.irfft(power, padded)[:, : length - length % 2] / length
    within = autocov[:, :1] * length / (length - 1)
    total = autocov[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlation = (1 - (within - autocov) / total).at[:, 0].set(1)

    # Geyer's (1992) initial monotone sequence: sums of adjacent lags are positive and decreasing.
    pairs = jax.lax.cummin(jnp.maximum(correlation[:, ::2] + correlation[:, 1::2], 0), axis=1)
    count = halves.shape[1] * length
    steps_per_sample = jnp.maximum(2 * pairs.sum(axis=1) - 1, 1 / math.log10(count))
    return jnp.sqrt(total / within)[:, 0], count / steps_per_sample
