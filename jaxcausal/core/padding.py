"""Panels of nearby sizes brought to one size, so that they share a compiled program, and fits cut back.

Padding is missing data: times and units at the end that hold nothing. No method's result depends on them.
"""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxcausal.core.panel import Panel, with_arrays
from jaxcausal.core.registry import describe
from jaxcausal.core.types import AxisNames

# What each named axis keeps of its padded length.
Kept = Mapping[str, slice | np.ndarray]


def size_class(size: int) -> int:
    """The next of 0, 1, 2, 4 and the multiples of 8. From 64 on there are eight steps to each doubling."""
    if size <= 4:
        return 4 if size == 3 else size
    step = max(8, 2 ** ((size - 1).bit_length() - 4))
    return -(-size // step) * step


def time_count(panel: Panel) -> Int[Array, ""]:
    """How many times are no padding."""
    return _up_to_last((~jnp.isnan(panel.outcome) | panel.treated).any(axis=1)).sum()


def real_units(panel: Panel) -> Bool[Array, " unit"]:
    """The units that are no padding."""
    known = [x for x in (panel.outcome, *panel.covariates.values()) if x.shape[1] == panel.outcome.shape[1]]
    return _up_to_last(~jnp.isnan(jnp.concatenate(known)).all(axis=0) | panel.treated.any(axis=0))


def _up_to_last(flags: Bool[Array, " place"]) -> Bool[Array, " place"]:
    places = jnp.arange(len(flags))
    return places <= jnp.where(flags, places, -1).max()


def grown(values: Any, shape: tuple[int, ...], blank: float = np.nan) -> Any:
    library = np if isinstance(values, np.ndarray) else jnp
    widths = [(0, new - old) for new, old in zip(shape, values.shape, strict=True)]
    return library.pad(values, widths, constant_values=blank)


def padded(panel: Panel, times: int, units: int) -> Panel:
    """A covariate that is the same at all times, or for all units, stays so."""
    shape = times, units
    covariates = {
        name: grown(x, tuple(1 if old == 1 else new for old, new in zip(x.shape, shape, strict=True)))
        for name, x in panel.covariates.items()
    }
    by_unit = {"weights": panel.weights, "clusters": panel.clusters}
    return with_arrays(
        panel,
        outcome=grown(panel.outcome, shape),
        treatment=grown(panel.treatment, shape, 0),
        covariates=covariates,
        **jax.tree.map(lambda values: grown(values, (units,)), by_unit),
    )


def to_size_class(panel: Panel, axes: Collection[str], shape: Sequence[int] | None = None) -> Panel:
    """Pad those of "time", "unit" and "covariate" that are named. The covariates then lose their names.

    The class is that of `shape`, if a larger panel's is given.
    """
    sizes = zip(("time", "unit"), panel.outcome.shape, shape or panel.outcome.shape, strict=True)
    panel = padded(panel, *(size_class(size) if axis in axes else own for axis, own, size in sizes))
    if "covariate" not in axes:
        return panel
    columns: list[Any] = [values for _, values in sorted(panel.covariates.items())]
    columns += [np.zeros_like(panel.outcome[:, :1])] * (size_class(len(columns)) - len(columns))
    return with_arrays(panel, covariates={f"{i:06}": x for i, x in enumerate(columns)})


def stack(panels: Iterable[Panel]) -> Panel:
    """One batch from several panels, for `fit_many` or `jax.vmap`.

    Shorter and narrower panels gain missing times and units at their ends, which change no result. A fit's
    own arrays have the batch's lengths.

    Args:
        panels: With the same covariates, and with weights and clusters in all or none.

    Returns:
        A panel whose arrays have a new first axis.

    Example:
        >>> shorter = jc.Panel(panel.outcome[:38, :20], panel.treatment[:38, :20])
        >>> jc.stack([panel, shorter]).outcome.shape
        (2, 40, 24)
    """
    panels = list(panels) if not isinstance(panels, Panel) else []
    if not panels or not all(isinstance(x, Panel) and x.outcome.ndim == 2 for x in panels):
        raise ValueError("stack takes a list of one or more Panels, none of which is a batch already.")
    for index, panel in enumerate(panels):
        if panel.covariates.keys() != panels[0].covariates.keys():
            raise ValueError(
                f"Panel {index} has the covariates {sorted(panel.covariates)}, but panel 0 has "
                f"{sorted(panels[0].covariates)}. Give every panel the same ones."
            )
    if len({(x.weights is None, x.clusters is None) for x in panels}) > 1:
        raise ValueError("Only some of the panels have weights or clusters. Give them to all or none.")
    times, units = np.max([panel.outcome.shape for panel in panels], axis=0).tolist()
    varies = {
        name: np.max([x.covariates[name].shape for x in panels], 0) > 1 for name in panels[0].covariates
    }
    shapes = {name: tuple(np.where(axes, (times, units), 1)) for name, axes in varies.items()}
    # NumPy pads each shape at once, where JAX would compile for it.
    library: Any = jnp if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(panels)) else np

    def member(panel: Panel) -> Panel:
        outcome, covariates = library.asarray(panel.outcome), {}
        for name, values in panel.covariates.items():
            own = np.minimum(shapes[name], outcome.shape)
            covariates[name] = grown(library.broadcast_to(library.asarray(values), own), shapes[name])
        bare = jax.tree.map(library.asarray, with_arrays(panel, covariates={}))
        return with_arrays(padded(bare, times, units), covariates=covariates)

    return jax.tree.map(lambda *leaves: jnp.asarray(library.stack(leaves)), *map(member, panels))


def kept_axes(panel: Panel, larger: Panel) -> dict[str, slice | np.ndarray]:
    """The places of `panel` along each axis that results name."""
    (times, units), covariates = panel.outcome.shape, len(panel.covariates)
    added = len(larger.outcome) - times
    return {
        "time": slice(times),
        "start": slice(times),
        "event": slice(added, added + 2 * times - 1),
        "unit": slice(units),
        "covariate": slice(covariates),
        "regressor": np.r_[:covariates, len(larger.covariates) + np.arange(units)],
        "cohort": slice(min(times, units)),
        "component": slice(min(times, units)),
    }


def trimmed_fit(method: Any, fit: Any, panel: Panel, larger: Panel) -> Any:
    """The fit of `panel`, from that of the same panel with padding."""
    trim = describe(method).compilation.trim
    return trim(method, fit, panel, larger) if trim else trimmed(fit, kept_axes(panel, larger))


def trimmed(result: PyTree, kept: Kept, axes: AxisNames = "") -> PyTree:
    """A result with NumPy leaves, less its padding.

    `axes` names the leading axes of all that it holds, with "_" for one that is never padded. For a tuple it
    may name each part's. A record's class adds its fields' own in `_axes`.
    """
    if isinstance(result, np.ndarray) and isinstance(axes, str):
        for axis, name in enumerate(axes.split()[: result.ndim]):
            result = result[(slice(None),) * axis + (slice(None) if name == "_" else kept[name],)]
        return np.array(result, order="C")
    if isinstance(result, dict):
        return {name: trimmed(value, kept, axes) for name, value in result.items()}
    if isinstance(result, tuple) and isinstance(axes, tuple):
        return tuple(trimmed(value, kept, own) for value, own in zip(result, axes, strict=True))
    if isinstance(result, tuple) and isinstance(axes, dict):
        parts = result._asdict().items()  # type: ignore[attr-defined]
        return type(result)(*(trimmed(value, kept, axes.get(name, "")) for name, value in parts))
    if not dataclasses.is_dataclass(result):
        return result
    record, classes = object.__new__(type(result)), type(result).__mro__
    for name in (field.name for field in dataclasses.fields(result)):
        own = next((x._axes[name] for x in classes if name in getattr(x, "_axes", ())), "")  # type: ignore[attr-defined]
        vars(record)[name] = trimmed(getattr(result, name), kept, f"{axes} {own}" if axes else own)
    return record
