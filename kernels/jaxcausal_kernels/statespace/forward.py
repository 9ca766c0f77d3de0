"""The forward pass that the likelihood, filter, forecast, smoother and sampler have in common.

Diffuse states ride along as further columns of the mean until the data determine them. Their posterior is
then folded into the state, and the filter goes on without them (de Jong and Chu-Chun-Lin 1994).
"""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import symmetric
from jaxcausal_kernels.statespace import parallel, recursions
from jaxcausal_kernels.statespace.diffuse import FlatPosterior, Moments, flat_posterior, resolve
from jaxcausal_kernels.statespace.recursions import Gains, Means
from jaxcausal_kernels.statespace.steps import Problem, State, Steps, recentre, scan_times
from jaxcausal_kernels.statespace.stretches import Stretches


class FilteredStretch(NamedTuple):
    """Once the diffuse states are folded in, it has no flat columns and `products` has no rows."""

    steps: Steps
    gains: Gains
    means: Means
    products: Float[Array, "flat column+flat"]  # As `flat_posterior` takes them, over the earlier stretches.


class Innovations(NamedTuple):
    value: Float[Array, "time series column"]  # With the flat states at zero.
    loadings: Float[Array, "time series flat"]
    gain: Float[Array, "time series state"]
    precision: Float[Array, "time series"]


class _Carry(NamedTuple):
    state: State
    products: Float[Array, "flat column+flat"]
    posterior: FlatPosterior
    cross: Float[Array, "state flat"]
    is_folded: Bool[Array, ""]


class Forward(NamedTuple):
    problem: Problem
    stretches: Stretches
    passes: ModuleType
    innovations: Innovations
    kept: PyTree
    state: State  # After the last time.
    posterior: FlatPosterior  # When the diffuse states were folded in, or else after the last time.
    cross: Float[Array, "state flat"]  # Their covariance with the state that they were folded into, or zero.
    is_folded: Bool[Array, " stretch+1"]  # Before each stretch, and after the last.

    def end(self) -> Moments:
        return resolve(self.state, self.posterior)._replace(unknown=self.unknown_path()[-1])

    def unknown_path(self) -> Float[Array, "time+1 state 1"]:
        """A generic one of the paths that could be added to the states without the data's noticing."""
        steps, (states, flat) = self.problem.steps, self.problem.flat.shape
        if not flat:
            return jnp.zeros((len(steps.seen) + 1, states, 1), self.cross.dtype)
        mix = jnp.sqrt(jnp.arange(2, flat + 2, dtype=self.cross.dtype) * math.pi)[:, None] % 1 + 1
        unforced = steps._replace(values=0 * steps.values[:1, :, :1], state_offset=0 * steps.state_offset[:1])
        inputs = unforced, 0 * self.innovations.gain[:1], self.problem.flat @ self.posterior.unknown @ mix
        last, means = self.passes.filter_means(*jax.lax.stop_gradient(inputs))
        return jnp.concatenate([means.predicted, last[None]])

    def log_likelihood(self) -> Float[Array, ""]:
        return jnp.add(*self.likelihood_parts())

    def likelihood_parts(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """That of the squared innovations, and that of their variances."""
        found, seen = self.innovations, self.problem.steps.seen
        residual = found.value[..., 0] + (found.loadings * self.posterior.mean[:, 0]).sum(axis=-1)
        counted = found.precision != 0
        squares = jnp.where(counted, found.precision * residual**2, 0).sum()
        volume = (
            jnp.log(jnp.where(counted, found.precision / (2 * math.pi), 1)).sum()
            - self.posterior.log_determinant()
        )
        rounding = float(jnp.finfo(volume.dtype).eps) ** 0.5 * self.problem.size
        is_ruled_out = (seen & ~counted & (jnp.abs(residual) > rounding)).any()
        return jnp.where(is_ruled_out, -jnp.inf, -squares / 2), volume / 2


def forward(
    problem: Problem,
    keep: Callable[..., PyTree] | None = None,
    *inputs: PyTree,
    in_parallel: bool = False,
    to_the_end: bool = False,
    checkpoint: bool = False,
) -> Forward:
    """Filter, and keep `keep(stretch, *inputs)`. The inputs and what is kept have a time axis.

    Without `to_the_end` the last state may have moved on through padding. With `checkpoint`, reverse mode
    stores one stretch at a time.
    """
    steps, (states, flat), columns = problem.steps, problem.flat.shape, problem.start.mean.shape[1]
    times, passes = len(steps.seen), parallel if in_parallel else recursions
    stretches = Stretches.of(times, flat) if (flat or checkpoint) and not in_parallel else Stretches(times)
    if to_the_end and times % stretches.number:
        steps = steps._replace(moves=jnp.ones(times, bool))

    def ordinary(carry: _Carry, steps: Steps, *inputs: PyTree) -> tuple[_Carry, PyTree]:
        start = carry.state._replace(mean=carry.state.mean[:, :columns])
        end, gains, means = filter_times(steps, start, passes, lean=keep is None)
        kept = keep and keep(FilteredStretch(steps, gains, means, carry.products[:0, :columns]), *inputs)
        loadings = jnp.zeros((*gains.precision.shape, flat), gains.precision.dtype)
        found = Innovations(means.innovation, loadings, gains.gain, gains.precision)
        return carry._replace(state=end._replace(mean=with_columns(end.mean, columns + flat))), (found, kept)

    def augmented(carry: _Carry, steps: Steps, *inputs: PyTree) -> tuple[_Carry, PyTree]:
        end, gains, means = filter_times(steps, carry.state, passes, lean=keep is None)
        kept = keep and keep(FilteredStretch(steps, gains, means, carry.products), *inputs)
        value, loadings = jnp.split(means.innovation, [columns], axis=-1)
        found = Innovations(value, loadings, gains.gain, gains.precision)
        weighted = found.loadings * gains.precision[..., None]
        products = carry.products + jnp.einsum("tsa,tsc->ac", weighted, means.innovation)
        carry = carry._replace(state=end, products=products, posterior=flat_posterior(products))
        return _fold(carry, problem.spread) if stretches.number > 1 else carry, (found, kept)

    def step(carry: _Carry, *inputs: PyTree) -> tuple[_Carry, PyTree]:
        if flat and stretches.number > 1:
            carry, results = loops.cond(loops.all_lanes(carry.is_folded), ordinary, augmented, carry, *inputs)
        else:
            carry, results = (augmented if flat else ordinary)(carry, *inputs)
        return carry, (results, carry.is_folded)

    products = jnp.zeros((flat, columns + flat), problem.flat.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(flat_posterior, products))
    first = problem.start._replace(mean=jnp.hstack([problem.start.mean, problem.flat]))
    start = _Carry(first, products, blank, jnp.zeros((states, flat), products.dtype), jnp.array(False))
    if stretches.number == 1:
        end, (results, is_folded) = step(start, steps, *inputs)
    else:
        each = partial(jax.checkpoint, prevent_cse=False)(step) if checkpoint else step
        end, (results, is_folded) = scan_times(each, start, *stretches.split((steps, *inputs)))
        results = stretches.join(results)
    is_folded = jnp.append(False, is_folded)
    found, kept = results
    return Forward(problem, stretches, passes, found, kept, end.state, end.posterior, end.cross, is_folded)


def filter_times(
    steps: Steps, start: State, passes: ModuleType, lean: bool = False
) -> tuple[State, Gains, Means]:
    """Columns of the mean beyond those of the values see zeros."""
    cov, gains = passes.filter_covs(steps, start.cov, lean)
    steps = steps._replace(values=with_columns(steps.values, start.mean.shape[1]))
    mean, means = passes.filter_means(steps, gains.gain, start.mean, lean)
    return State(mean, cov), gains, means


def with_columns(values: Float[Array, "*shape column"], count: int) -> Array:
    """Padded with columns of zeros."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, count - values.shape[-1])])


def _fold(carry: _Carry, spread: Float[Array, " flat"]) -> _Carry:
    """Fold in the diffuse states if they are determined. Their columns are zero from then on."""
    posterior = carry.posterior
    mean, loadings = jnp.split(carry.state.mean, [posterior.mean.shape[1]], axis=1)
    is_ready = posterior.is_determined(spread)
    folded = jnp.where(is_ready, loadings, 0)
    cross = folded @ posterior.cov
    mean = jnp.hstack([mean + folded @ posterior.mean, loadings - folded])
    state = State(mean, carry.state.cov + symmetric(cross @ folded.T))
    return carry._replace(state=state, cross=carry.cross + cross, is_folded=is_ready)


def refined(problem: Problem, in_parallel: bool = False) -> tuple[Problem, Float[Array, "time+1 state"]]:
    """The problem for the states' deviations from a path, and that path.

    In single precision, and in parallel, the path is a first answer: one round of iterative refinement, with
    which the results keep their digits at any mean.
    """
    steps, start = problem.steps, problem.start
    if start.mean.dtype == jnp.float64 and not in_parallel:
        return problem, jnp.zeros((len(steps.seen) + 1, len(start.mean)), start.mean.dtype)
    rough = jax.lax.stop_gradient(problem)
    run = forward(rough, in_parallel=in_parallel)
    first = (rough.start.mean + rough.flat @ run.posterior.mean)[:, :1]
    data = rough.steps._replace(values=rough.steps.values[..., :1])
    last, means = run.passes.filter_means(data, run.innovations.gain, first)
    # Computed again for each use, it could round differently in each. A CPU's compiler drops a barrier
    # before it fuses, but not a loop.
    path = jax.lax.optimization_barrier(jnp.concatenate([means.predicted, last[None]])[..., 0])
    if in_parallel:
        path = loops.update_if(lambda path, _: path, jnp.isfinite(path).any(), path, jnp.zeros_like(path))
    return recentre(problem, path), path
