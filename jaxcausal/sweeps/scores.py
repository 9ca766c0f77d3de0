"""A fit against the truth, in terms whose means over replications are the usual measures."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Fit

# A sweep folder of version 1 may lack these, and still belong to the same function.
ADDED_IN_VERSION_2 = ("estimate", "lower", "sd", "status", "truth", "upper")


def score(fit: Fit, truth: Float[Array, " time"]) -> dict[str, Array]:
    """Compare a fit with the true effect at each time.

    Args:
        fit: Of simulated data.
        truth: The true effect at each time.

    Returns:
        "bias", "mse", "coverage", "width" and "power" of the overall effect, and "point_mse",
        "point_coverage" and "point_width" averaged over the treated times. The overall effect's own
        "estimate", "sd", "lower", "upper" and "truth" come too. All are NaN unless "ok"; "status" says why.

    Example:
        >>> float(jc.score(fit, 2.0 * fit.effect.active)["power"])
        1.0
    """
    effect, truth = fit.effect, jnp.asarray(truth)
    if truth.shape != effect.active.shape:
        raise ValueError(f"truth must have shape {effect.active.shape}, one value a time; got {truth.shape}.")
    counted = effect.active & ~jnp.isnan(effect.point.value)

    def over_time(values: Array) -> Array:
        return jnp.mean(values, where=counted)

    def measures(estimate: Estimate, target: Array) -> dict[str, Array]:
        covered = ((estimate.lower <= target) & (target <= estimate.upper)).astype(estimate.value.dtype)
        error, width = estimate.value - target, estimate.upper - estimate.lower
        return {"mse": error**2, "coverage": covered, "width": width}

    overall = effect.overall
    scores = {
        "estimate": overall.value,
        "truth": over_time(truth),
        **{name: getattr(overall, name) for name in ("sd", "lower", "upper")},
        "bias": overall.value - over_time(truth),
        **measures(overall, over_time(truth)),
        "power": ((overall.lower > 0) | (overall.upper < 0)).astype(overall.value.dtype),
        **{f"point_{name}": over_time(values) for name, values in measures(effect.point, truth).items()},
    }
    flags = {"ok": fit.ok, "status": fit.status}
    return flags | {name: jnp.where(fit.ok, value, jnp.nan) for name, value in scores.items()}
