"""The stationary law of a stable linear recursion."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, symmetric
from jaxcausal_kernels.linalg.products import matmul

_DOUBLINGS = 40  # They sum 2^40 terms, enough for a root within 1e-10 of the unit circle.


def stationary_var(coefficient: Array, shock_var: Array) -> Array:
    """Of a first-order autoregression; infinite if it is not stable."""
    return jnp.where(
        jnp.abs(coefficient) >= 1, jnp.inf, divide(shock_var, 1 - coefficient**2, coefficient**2 != 1)
    )


def stationary_cov(transition: Float[Array, "n n"], shock_cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The solution of P = T P T' + Q, by doubling (Smith 1968); infinite if T is not stable."""
    if len(transition) == 1:
        return stationary_var(transition, shock_cov)

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, cov = carry
        return (matmul(power, power), cov + matmul(matmul(power, cov), power.T)), None

    power, cov = loops.scan(double, (transition, shock_cov), length=_DOUBLINGS)[0]
    return jnp.where((jnp.abs(power) < 1e-6).all(), symmetric(cov), jnp.inf)
