"""Step 2 of the robust synthetic control: one unit's regression on the donors' leading components."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.methods.synth import errors
from jaxcausal.methods.synth.donors import DonorPool, Target
from jaxcausal.methods.synth.summary import UnitFit
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.nonnegative import Solution, lasso
from jaxcausal_kernels.linalg.products import product, transposed
from jaxcausal_kernels.linalg.svt import decompose, ridge_inverse

_PLACEBOS = 40
_LOW_RANK = 4
_LONG = 1000  # Times, from which a second width repays its compilation.


class Components(NamedTuple):
    """The denoised donors are `scores @ loadings.T`. Components beyond the rank are zero."""

    scores: Float[Array, "time k"]
    loadings: Float[Array, "unit k"]
    penalty: Float[Array, ""]


class Blocks(NamedTuple):
    """Runs of `size` times before a start, over whose training times means are taken (section 4.2.3)."""

    size: int
    label: Int[Array, " time"]
    weights: Float[Array, " time"]
    used: Bool[Array, " block"]

    def means(self, values: Float[Array, "time k"]) -> Float[Array, "block k"]:
        weighted = values * self.weights[:, None]
        return weighted if self.size == 1 else jax.ops.segment_sum(weighted, self.label, len(self.used))

    def spread(self, values: Float[Array, "block k"]) -> Float[Array, "time k"]:
        """The transpose of `means`."""
        return values if self.size == 1 else values[self.label] * self.weights[:, None]


def make_blocks(size: int, training: Array, start: Array, dtype: jnp.dtype) -> Blocks:
    time = jnp.arange(len(training))
    if size == 1:
        return Blocks(size, time, training.astype(dtype), training)
    index = jnp.minimum(time // size, jnp.maximum(start // size - 1, 0))  # The last takes the remainder.
    counts = jax.ops.segment_sum(training.astype(dtype), index, max(len(time) // size, 1))
    return Blocks(size, index, divide(training.astype(dtype), counts[index], training), counts > 0)


def blocks_of(target: Target, size: int) -> Blocks:
    return make_blocks(size, target.training, jnp.sum(~target.later), target.outcome.dtype)


def lasso_weights(design: Array, response: Array, loadings: Array, penalties: Array) -> Solution:
    """The lasso on the denoised donors for each penalty, reduced to one row a component."""
    values, scores, _ = decompose(design, min(design.shape))
    basis = divide(scores, values, values > 0)
    reduced = (basis.T @ design) @ loadings.T
    return loops.map_in_lanes(lambda penalty: lasso(reduced, response @ basis, penalty), penalties)


def fit_unit(components: Components, pool: DonorPool, target: Target, **options: Any) -> UnitFit:
    """The rank is traced, so the components are padded. On a long panel a low rank leaves the padding out."""
    scores, loadings, penalty = components
    fit: Callable[[Components], UnitFit] = partial(_regress, pool=pool, target=target, **options)
    if len(scores) < _LONG or scores.shape[1] <= _LOW_RANK:
        return fit(components)
    leading = Components(scores[:, :_LOW_RANK], loadings[:, :_LOW_RANK], penalty)
    return loops.cond(loadings[:, _LOW_RANK].any(), lambda: fit(components), lambda: fit(leading))


def _regress(
    components: Components, pool: DonorPool, target: Target, *, sparse: bool, noise: str, block: int
) -> UnitFit:
    scores, loadings, penalty = components
    blocks = blocks_of(target, block)
    design, response = blocks.means(scores), blocks.means(target.outcome[:, None])[:, 0]
    ridge = jnp.zeros_like(penalty) if sparse else penalty
    inverse = ridge_inverse(design, ridge)
    solver = design @ inverse
    if sparse:
        solution = lasso_weights(design, response, loadings, penalty[None])
        weights, converged = solution.weights[0], solution.converged[0]
        coefficients = weights @ loadings
    else:
        coefficients = response @ solver
        # A step of refinement restores the digits that the normal equations cost.
        coefficients += inverse @ ((response - design @ coefficients) @ design - ridge * coefficients)
        weights, converged = loadings @ coefficients, jnp.asarray(True)
    counterfactual = scores @ coefficients
    residual = (target.outcome - counterfactual) * target.training

    model = errors.Linearised(scores, blocks.spread(solver), ridge / block * inverse @ inverse)
    count = target.training.sum().astype(residual.dtype)
    df = count - jnp.sum(jnp.any(loadings != 0, axis=0))
    correlation = jnp.zeros_like(count)
    if noise == "robust":
        correlation = errors.autocorrelation(residual, target.training, errors.absorbed_terms(model, target))
    own, absorbed = errors.own_variances(model, target, correlation)
    if noise == "paper":
        noise_var = sample_variance(target)
    elif noise == "independent":
        noise_var = (jnp.sum(residual**2) + ridge * block * jnp.sum(coefficients**2)) / jnp.maximum(df, 1)
    else:
        noise_var = jnp.sum(residual**2) / jnp.maximum(count - absorbed, 1)
    variances = jax.tree.map(lambda variance: noise_var * variance, own)
    if noise == "robust":
        placebo = _placebo_variances(
            components._replace(penalty=ridge), inverse, model.influence, blocks, pool, target
        )
        size = jnp.sum(residual**2) * jnp.maximum(df - 2, 1) / jnp.maximum(df, 1)
        variances = jax.tree.map(lambda mine, theirs: jnp.maximum(mine, size * theirs), variances, placebo)
    return UnitFit(weights, counterfactual, variances, noise_var, correlation, df, converged)


def sample_variance(target: Target) -> Array:
    """Equation 12 of the paper."""
    count = jnp.maximum(target.training.sum(), 2)
    deviations = target.outcome - jnp.sum(target.outcome * target.training) / count
    return jnp.sum(deviations**2 * target.training) / (count - 1)


def _placebo_variances(
    components: Components, inverse: Array, influence: Array, blocks: Blocks, pool: DonorPool, target: Target
) -> errors.Variances:
    """Donors' squared errors after the start, each over its own sum of squares before.

    A donor's own noise is in the scores, which hides the bias that a treated unit suffers. So each donor is
    regressed on the scores less its own part in them. That is a rank-one change with a closed form, here up
    to a factor that the ratio cancels.
    """
    scores, loadings, ridge = components
    slots, count = min(_PLACEBOS, len(pool.donors)), pool.donors.sum()
    places = jnp.arange(slots) * jnp.maximum(count, slots) // slots
    chosen = jnp.argmax(jnp.cumsum(pool.donors) > places[:, None], axis=1)
    series, own = pool.matrix[:, chosen], loadings[chosen].T

    coefficients = transposed(influence) @ series
    loss = squares = _residual_squares(series, scores, coefficients, target.training)
    if blocks.size > 1:
        loss = _residual_squares(blocks.means(series), blocks.means(scores), coefficients, blocks.used)
    loss += ridge * jnp.sum(coefficients**2, axis=0)
    outside, shift = 1 - jnp.sum(own * coefficients, axis=0), inverse @ own * loss

    # The gaps are `outside * residuals + scores @ shift`, whose squares need no further pass.
    design = scores * target.training[:, None]
    gram = design.T @ design
    cross = ridge * coefficients if blocks.size == 1 else design.T @ series - gram @ coefficients
    squares = outside**2 * squares + jnp.sum(shift * (2 * outside * cross + gram @ shift), axis=0)
    eps = jnp.finfo(squares.dtype).eps
    usable = (places < count) & (count > 1) & (jnp.abs(outside) > eps**0.4) & (squares > 0)
    usable &= loss > 1e3 * eps**2 * len(series)
    slopes = outside * coefficients - shift
    shares = divide(jnp.ones_like(squares), squares * usable.sum(), usable)
    return errors.placebo_variances(
        lambda row, features: outside * row - _combine(features, slopes), (series, scores), shares, target
    )


def _combine(features: Float[Array, " k"], slopes: Float[Array, "k placebo"]) -> Float[Array, " placebo"]:
    return product(features[None], slopes)[0]


def _residual_squares(series: Array, scores: Array, coefficients: Array, used: Array) -> Array:
    """Row by row, so that the residuals are never stored."""

    def add(total: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, features, weight = inputs
        return total + weight * (row - _combine(features, coefficients)) ** 2, None

    return loops.scan(add, jnp.zeros_like(series[0]), (series, scores, used.astype(series.dtype)))[0]
