"""The static choices that shape the regression."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxcausal.core.panel import Panel, covariate_names

PRE_OUTCOME = "pre_outcome"
PROPENSITY = "propensity"


def as_names(argument: str, names: str | Sequence[str]) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(names)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must list the names of covariates, got {names!r}.")
    return names


def expand_factors(names: Sequence[str], panel: Panel) -> tuple[str, ...]:
    """Let "region" stand for the indicators "region=north", "region=west" and so on."""
    expanded: list[str] = []
    for name in names:
        levels = [other for other in covariate_names(panel) if other.startswith(f"{name}=")]
        if name not in panel.covariates and not levels:
            raise ValueError(f"The panel has no covariate {name!r}; it has {list(covariate_names(panel))}.")
        expanded += [name] if name in panel.covariates else levels
    return tuple(expanded)


class Model(eqx.Module):
    """The regression, with every covariate named in full. It holds no arrays."""

    baseline: tuple[str, ...] = eqx.field(static=True)
    effect: tuple[str, ...] = eqx.field(static=True)
    weights: str | None = eqx.field(static=True, default=None)
    link: str = eqx.field(static=True, default="identity")
    pre_period: int | None = eqx.field(static=True, default=None)
    baseline_trend: str = eqx.field(static=True, default="walk")
    effect_trend: str = eqx.field(static=True, default="walk")
    baseline_seasons: float | None = eqx.field(static=True, default=None)
    effect_seasons: float | None = eqx.field(static=True, default=None)
    # With unit-specific states, how many units are filtered jointly with the effect.
    joint_units: int | None = eqx.field(static=True, default=None)

    def mean(self, predictor: Array) -> Array:
        """The expected outcome."""
        if self.link == "identity":
            return predictor
        return jnp.exp(predictor) if self.link == "log" else 1 / (1 + jnp.exp(-predictor))

    def first_predictor(self, outcome: Array) -> Array:
        """The link of outcomes moved inside its domain."""
        if self.link == "identity":
            return outcome
        if self.link == "log":
            return jnp.log(jnp.maximum(outcome, jnp.nanmean(jnp.abs(outcome)) / 100))
        share = jnp.clip(outcome, 0.01, 0.99)
        return jnp.log(share / (1 - share))
