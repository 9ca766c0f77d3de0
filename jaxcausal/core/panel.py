"""The data that every method takes."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcausal.core.types import Axes

# `with no_gaps(True):` promises that no unit lacks an outcome between two that it has, and that the donors
# are seen at the same times. A method may then leave out the code for gaps. Compiled code is kept apart by
# it.
no_gaps = jax.make_user_context(False)


class Panel(eqx.Module):
    """Outcomes of units over time, who was treated when, and covariates.

    Everything takes the outcome's floating-point type. `stack` makes a batch of panels.

    Args:
        outcome: An array (time, unit), with NaN for missing. One series is (time, 1).
        treatment: 0/1 or a dose, in the same shape.
        covariates: Named arrays, each (time, unit), (time, 1) or (1, unit).
        weights: A positive number for each unit, such as its population, for the averages over units.
        clusters: A number for each unit. Those that share one were assigned together, and placebos and
            resampling keep them together.

    Example:
        >>> sales = np.array([[3.0, 5.0], [4.0, 6.0], [9.0, 7.0]])
        >>> jc.Panel(sales, [[0, 0], [0, 0], [1, 0]], {"area": [[20, 35]]}).treated.sum().item()
        1
    """

    outcome: Float[Array, "time unit"]
    treatment: Float[Array, "time unit"]
    covariates: dict[str, Float[Array, "#time #unit"]]
    weights: Float[Array, " unit"] | None = None
    clusters: Float[Array, " unit"] | None = None

    _axes: ClassVar[Axes] = {
        **dict.fromkeys(["outcome", "treatment", "covariates"], "time unit"),
        **dict.fromkeys(["weights", "clusters"], "unit"),
    }

    def __init__(
        self,
        outcome: ArrayLike,
        treatment: ArrayLike,
        covariates: Mapping[str, ArrayLike] | None = None,
        *,
        weights: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ):
        outcome = jnp.asarray(outcome)
        if outcome.ndim != 2 or not outcome.size:
            raise ValueError(
                f"outcome must have shape (time, unit), got {outcome.shape}. For one series use y[:, None]."
            )
        dtype = outcome.dtype if outcome.dtype.itemsize >= 4 and outcome.dtype.kind == "f" else float
        self.outcome = outcome.astype(jnp.dtype(jnp.result_type(dtype)))
        self.treatment = jnp.asarray(treatment).astype(self.outcome.dtype)
        if self.treatment.shape != outcome.shape:
            raise ValueError(
                f"treatment must have the outcome's shape {outcome.shape}, got {self.treatment.shape}."
            )
        times, units = outcome.shape
        checked = {}
        for name, given in sorted((covariates or {}).items()):
            value = jnp.asarray(given).astype(self.outcome.dtype)
            if value.ndim != 2 or value.shape[0] not in (1, times) or value.shape[1] not in (1, units):
                raise ValueError(
                    f"covariate {name!r} must have shape ({times}, {units}), ({times}, 1) or (1, {units}), "
                    f"got {value.shape}."
                )
            checked[name] = value
        self.covariates = checked
        self.weights = _per_unit("weights", weights, self.outcome)
        self.clusters = _per_unit("clusters", clusters, self.outcome)

    @property
    def treated(self) -> Bool[Array, "time unit"]:
        """Where a unit is under treatment."""
        return self.treatment != 0


def _per_unit(name: str, given: ArrayLike | None, outcome: Array) -> Float[Array, " unit"] | None:
    if given is None:
        return None
    values = jnp.asarray(given).astype(outcome.dtype)
    if values.shape != outcome.shape[1:]:
        raise ValueError(
            f"{name} must have one entry for each of the {outcome.shape[1]} units, got {values.shape}."
        )
    return values


def with_arrays(panel: Panel | None, /, **arrays: Any) -> Panel:
    """A panel of these very arrays, and otherwise of `panel`'s. The constructor would convert each."""
    made = object.__new__(Panel)
    vars(made).update({"covariates": {}, "weights": None, "clusters": None}, **vars(panel) if panel else {})
    vars(made).update(arrays)
    return made


def starts_of(treated: Bool[Array, "time unit"]) -> Int[Array, " unit"]:
    """Each unit's first treated time, or the number of times if it has none."""
    return jnp.where(treated, jnp.arange(len(treated), dtype=jnp.int32)[:, None], len(treated)).min(axis=0)


def unit_weights(panel: Panel) -> Float[Array, " unit"]:
    """Ones, or the panel's own as multiples of the least, so that a sum of some is never below one."""
    if panel.weights is None:
        return jnp.ones_like(panel.outcome[0])
    is_valid = panel.weights > 0
    least = jax.lax.stop_gradient(jnp.where(is_valid, panel.weights, jnp.inf).min())
    return jnp.where(is_valid, panel.weights, least) / least


def as_mask(donors: Any) -> Array | None:
    if donors is None:
        return None
    try:
        mask = jnp.asarray(donors)
    except TypeError:
        mask = None
    if mask is None or mask.dtype != bool or mask.ndim != 1:
        raise ValueError(f"donors must hold True or False for each unit; got {donors!r}.")
    return mask


def checked_mask(donors: Array, units: int) -> Bool[Array, " unit"]:
    if donors.shape != (units,):
        raise ValueError(f"donors must have one entry for each of the {units} units, got {donors.shape}.")
    return donors


def covariate_names(panel: Panel) -> tuple[str, ...]:
    """The order in which coefficients and `Fit.culprit` count the covariates."""
    return tuple(sorted(panel.covariates))


def stack_covariates(panel: Panel, names: Sequence[str]) -> Float[Array, "time unit covariate"]:
    for name in names:
        if name not in panel.covariates:
            raise ValueError(f"The panel has no covariate {name!r}; it has {list(covariate_names(panel))}.")
    columns = [jnp.broadcast_to(panel.covariates[name], panel.outcome.shape) for name in names]
    return (
        jnp.stack(columns, axis=-1) if columns else jnp.zeros((*panel.outcome.shape, 0), panel.outcome.dtype)
    )
