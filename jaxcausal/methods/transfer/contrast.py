"""An estimand: whose effects are averaged at each time, and at what dose."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal.methods.transfer.design import Design
from jaxcausal_kernels.linalg.masks import masked_mean, shares_of

ESTIMANDS = ("ate", "att", "sate", "sarte")


class Contrast(eqx.Module):
    """`kind` is "population" (expected outcomes), "sample" (imputed ones) or "ratio" (imputed, relative)."""

    shares: Float[Array, "time unit"]  # Each unit's weight in the effect; zero at inactive times.
    base_shares: Float[Array, "time unit"]  # And in the counterfactual that the effect is relative to.
    dose: Float[Array, "time unit"]
    active: Bool[Array, " time"]
    shown: Bool[Array, "time unit"]  # Whose outcomes `observed` and `counterfactual` average.
    kind: str = eqx.field(static=True)


def usual_dose(design: Design) -> Float[Array, "time unit"]:
    """A treated unit's own dose, and for the others the mean dose of those treated at that time."""
    dose = design.columns.dose
    return jnp.where(dose != 0, dose, masked_mean(dose, dose != 0, axis=1)[:, None])


def build_contrast(
    design: Design,
    estimand: str,
    group: Bool[Array, " unit"] | None = None,
    versus: Bool[Array, " unit"] | None = None,
    window: Bool[Array, " time"] | None = None,
) -> Contrast:
    """The estimand over all units or a `group`, less that over `versus`, at the times in `window`."""
    dtype, treated = design.outcome.dtype, design.columns.dose != 0
    active = treated.any(axis=1) if window is None else treated.any(axis=1) & window
    members = design.present & active[:, None] & (treated if estimand == "att" else True)
    shares = base_shares = shares_of(members & (design.real_units if group is None else group), dtype)
    if versus is not None:
        other = shares_of(members & versus, dtype)
        both = shares.any(axis=1, keepdims=True) & other.any(axis=1, keepdims=True)
        shares, base_shares = (shares - other) * both, shares * both
    shown = design.present & jnp.where(treated.any(axis=1, keepdims=True), treated, treated.any(axis=0))
    shown = shown if group is None else shown & group
    shown &= design.seen | ~(shown & design.seen).any(axis=1, keepdims=True)
    kind = {"sate": "sample", "sarte": "ratio"}.get(estimand, "population")
    return Contrast(shares, base_shares, usual_dose(design), active, shown, kind)


def observed_mean(design: Design, contrast: Contrast) -> Float[Array, " time"]:
    known = contrast.shown & design.seen
    return jnp.where(known.any(axis=1), masked_mean(design.outcome, known, axis=1), jnp.nan)


def is_estimable(design: Design, contrast: Contrast) -> Bool[Array, " time"]:
    """Where there is an effect, or else a gap, to report."""
    return jnp.where(
        contrast.active, contrast.base_shares.any(axis=1), (contrast.shown & design.seen).any(axis=1)
    )


def unit_shares(design: Design) -> Float[Array, "time unit"]:
    """Each treated cell's dose over its unit's number of treated times."""
    counted = design.present & (design.columns.dose != 0)
    return design.columns.dose * shares_of(counted.T, design.outcome.dtype).T
