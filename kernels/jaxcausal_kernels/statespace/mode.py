"""The mode of the signals given observations from a family (Durbin and Koopman 2012, section 10.6).

With l the log density and W = -l'', each of Newton's steps smooths the pseudo-observations s + l' / W, whose
variance is 1 / W. If u is their smoothing error, the new signal is s + (l' - u) / W.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.derivatives import jvp_of_moving
from jaxcausal_kernels.linalg.masks import masked_mean
from jaxcausal_kernels.statespace.families import Family, derivatives
from jaxcausal_kernels.statespace.likelihood import scored_parts
from jaxcausal_kernels.statespace.steps import Problem

Signal = Float[Array, "time series"]

_MOST_STEPS, _MOST_HALVINGS = 200, 30
_NEAR = 0.1  # A Newton decrement below which a curvature of the wrong sign is taken as it is.


class Observed(NamedTuple):
    """Where nothing is seen the other fields hold harmless values. Signals here leave out the offset."""

    family: Family
    y: Signal
    size: Signal
    offset: Signal
    seen: Bool[Array, "time series"]

    @classmethod
    def of(cls, family: Family, y: Signal, size: ArrayLike | None = None) -> "Observed":
        """A count of zero with no exposure, or in no trials, says nothing."""
        size = jnp.broadcast_to(jnp.asarray(1 if size is None else size, y.dtype), y.shape)
        seen = ~jnp.isnan(y) & ~((y == 0) & (size == 0))
        family = jax.tree.map(lambda leaf: jnp.asarray(leaf, y.dtype), family)
        return cls(family, jnp.where(seen, y, 1), jnp.where(seen, size, 1), jnp.zeros_like(y), seen)

    def is_refused(self) -> Bool[Array, "time series"]:
        is_sized = (self.size > 0) & (self.size < jnp.inf)
        return self.seen & ~(self.family._allows(self.y, self.size) & is_sized)

    def start(self) -> Signal:
        return lax.stop_gradient(self.family._start(self.y, self.size) - self.offset)

    def _whole(self, signal: Signal) -> Signal:
        return jnp.where(self.seen, signal + self.offset, 0)

    def kernel(self, signal: Signal) -> Signal:
        return jnp.where(self.seen, self.family._kernel(self.y, self._whole(signal), self.size), 0)

    def log_density(self, signal: Signal) -> Signal:
        return jnp.where(self.seen, self.family.log_density(self.y, self._whole(signal), self.size), 0)

    def typical_weight(self) -> Float[Array, ""]:
        """The geometric mean of W, each at its own observation's start."""
        weight = -derivatives(lax.stop_gradient(self).kernel, self.start())[1]
        return jnp.exp(masked_mean(jnp.log(jnp.where(weight > 0, weight, 1)), weight > 0))

    def expansion(self, signal: Signal, floor: Array, is_signed: ArrayLike = False) -> tuple[Signal, Signal]:
        """l' and 1 / W. No W is nearer to zero than `floor`, and none is negative unless `is_signed`."""
        slope, bend = derivatives(self.kernel, signal)
        least = jnp.maximum(self.family._least_weight(self.y, self._whole(signal)), bend / 10)
        weight = jnp.where(is_signed, -bend, jnp.maximum(-bend, least))
        return slope, 1 / jnp.where(jnp.abs(weight) > floor, weight, floor)


class Latent(NamedTuple):
    """The signals' Gaussian prior, whose data are to be filled in, and what was observed of them."""

    problem: Problem
    observed: Observed
    floor: Float[Array, ""]

    def parts(self, pseudo: Signal, variance: Signal) -> tuple[Array, Array]:
        """The Gaussian likelihood's, for these pseudo-observations."""
        values, variance = (jnp.where(self.observed.seen, x, 0) for x in (pseudo, variance))
        steps = self.problem.steps._replace(values=values[..., None], variance=variance)
        return scored_parts(self.problem._replace(steps=steps))

    def expansion(self, signal: Signal, is_signed: ArrayLike = False) -> tuple[Signal, Signal]:
        return self.observed.expansion(signal, self.floor, is_signed)

    def newton(self, signal: Signal, is_signed: ArrayLike) -> tuple[Signal, Signal]:
        """The step, and u, which is minus the slope of the log prior at its end."""
        slope, variance = self.expansion(signal, is_signed)
        error = -jax.grad(lambda pseudo: self.parts(pseudo, variance)[0])(signal + variance * slope)
        return variance * (slope - error), error


class _Iterate(NamedTuple):
    signal: Signal
    error: Signal
    decrement: Float[Array, ""]
    number: Int[Array, ""]
    is_done: Bool[Array, ""]


def find_mode(latent: Latent) -> Signal:
    """A constant; see `tracking`. NaN if the search does not end, and arbitrary where nothing is seen."""
    latent, start = lax.stop_gradient(latent), latent.observed.start()
    kernel, eps = latent.observed.kernel, float(jnp.finfo(start.dtype).eps)

    def advance(now: _Iterate) -> _Iterate:
        is_first, is_signed = now.number == 0, now.decrement < _NEAR
        step, error = latent.newton(now.signal, is_signed)
        slope, variance = latent.expansion(now.signal)
        # The prior's slope is linear along the step, so a shorter one needs no further smoothing.
        rise, bend, before = jnp.vdot(step, now.error), jnp.vdot(step, error - now.error), kernel(now.signal)
        decrement = jnp.sum(step**2 / variance) + jnp.abs(bend)
        blur = 16 * eps * (jnp.abs(now.signal) + jnp.abs(latent.observed.offset))
        tolerance = eps**0.5 + jnp.sum(blur**2 / variance, where=latent.observed.seen)
        slack = tolerance + jnp.sum(blur * jnp.abs(slope) + 16 * eps * jnp.abs(before))

        def overshoots(share: Array) -> Array:
            gain = jnp.sum(kernel(now.signal + share * step) - before) - share * (rise + share * bend / 2)
            # The start is no path of the model, so the first step is taken whole.
            return ~is_first & ~(gain > -slack) & (share > 0.5**_MOST_HALVINGS)

        share = loops.while_loop(overshoots, lambda share: share / 2, jnp.ones_like(rise))
        return _Iterate(
            now.signal + share * step,
            now.error + share * (error - now.error),
            jnp.where(is_first | (share < 1), jnp.inf, decrement),
            now.number + 1,
            ~is_first & ~(decrement > tolerance),
        )

    first = _Iterate(
        start, jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype), jnp.int32(0), jnp.array(False)
    )
    last = loops.while_loop(lambda now: ~now.is_done & (now.number < _MOST_STEPS), advance, first)
    return jnp.where(last.is_done, last.signal, jnp.nan)


@jax.custom_jvp
def tracking(latent: Latent, mode: Signal) -> Signal:
    """The same mode, with its implicit derivatives."""
    return mode


def _mode_jvp(primals: tuple[Latent, Signal], tangents: PyTree) -> tuple[Signal, Signal]:
    """At the mode a step's end does not depend on its start, so the mode moves as that end does."""
    mode = tracking(*primals)
    return mode, jvp_of_moving(lambda latent, _: latent.newton(mode, True)[0], primals, tangents)[1]


tracking.defjvp(_mode_jvp, symbolic_zeros=True)
