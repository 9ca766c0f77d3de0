"""Tests of standardised one-step residuals (Durbin and Koopman 2012, section 2.12.1). Gaps are skipped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float


class ResidualTest(NamedTuple):
    statistic: Float[Array, ""]
    p_value: Float[Array, ""]


def residual_tests(residuals: Float[Array, " time"], lags: int, estimated: int) -> dict[str, ResidualTest]:
    """`estimated` counts the parameters. All but one, which only sets the scale, cost a degree of freedom."""
    seen = ~jnp.isnan(residuals)
    count, values = seen.sum(dtype=residuals.dtype), jnp.where(seen, residuals, 0)
    centred = jnp.where(seen, values - values.sum() / count, 0)
    second, third, fourth = ((centred**power).sum() / count for power in (2, 3, 4))

    def lagged_products(series: Array) -> Float[Array, " lag"]:
        padded = jnp.pad(series, (0, lags))
        return jax.vmap(lambda lag: padded @ jnp.roll(padded, lag))(jnp.arange(1, lags + 1))

    pairs = jnp.maximum(lagged_products(seen.astype(values.dtype)), 1)
    ljung_box = count * (count + 2) * ((lagged_products(centred) / (count * second)) ** 2 / pairs).sum()
    df = max(lags - max(estimated - 1, 0), 1)
    jarque_bera = count * (third**2 / second**3 / 6 + (fourth / second**2 - 3) ** 2 / 24)

    place, each = jnp.cumsum(seen), jnp.round(count / 3)
    early, late = (jnp.where(part, values**2, 0).sum() for part in (place <= each, place > count - each))
    smaller_tail = special.betainc(each / 2, each / 2, jnp.minimum(early, late) / (early + late))
    return {
        "autocorrelation": ResidualTest(ljung_box, special.gammaincc(df / 2, ljung_box / 2)),
        "normality": ResidualTest(jarque_bera, jnp.exp(-jarque_bera / 2)),
        "constant_variance": ResidualTest(late / early, 2 * smaller_tail),
    }
