"""Where the test units go. Sizes come from the settings alone, because who is treated is traced."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxcausal.core.panel import Panel, covariate_names
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.methods.spatial.graphs import batches_by_size
from jaxcausal.methods.spatial.options import Options, as_array

MAX_DEFAULT_REGION = 15  # The paper's own limit.


class Layout(NamedTuple):
    """`batches` list the members of regions by their place among the test units. Padding, -1, comes last.

    Each test unit has `slots` for candidate controls, from its pool and from the allowed covariates.
    """

    test_units: Int[Array, " test"]
    graph: Bool[Array, "test test"]
    pools: Bool[Array, "test unit"]
    allowed_covariates: Bool[Array, " covariate"]
    slots: int
    batches: list[Int[Array, "region member"]]
    fault: Fault


def check_sizes(method: Options, panel: Panel) -> None:
    """Refuse settings that do not fit the panel. Under `jit` the count of test units becomes a status."""
    units = panel.outcome.shape[1]
    count, treatment = None, as_array(panel.treatment)
    if isinstance(treatment, np.ndarray) and not np.isnan(treatment).any():
        count = int(treatment.any(axis=0).sum()) or None
    have = f"{units} units" + (f", of which {count} are treated" if count else "")

    def fits(size: int, part: int | None) -> bool:
        return size in (units, part) or (count is None and size < units)

    if method.graph is not None and not fits(len(method.graph), count):
        raise ValueError(
            f"graph has shape {method.graph.shape}, but the panel has {have}. "
            "Give it a row and a column for each treated unit, or for each unit."
        )
    if method.pools is not None:
        rows, columns = method.pools.shape
        if not (fits(rows, count) and fits(columns, units - (count or 0))):
            raise ValueError(
                f"pools has shape {(rows, columns)}, but the panel has {have}. Give it a row for each "
                "treated unit (or each unit) and a column for each control (or each unit)."
            )
    if count and method.max_treated and count > method.max_treated:
        raise ValueError(f"max_treated is {method.max_treated}, but the panel has {have}. Raise it.")


def lay_out(method: Options, panel: Panel) -> Layout:
    is_test = panel.treated.any(axis=0)
    units, count = len(is_test), is_test.sum()
    over_test_units = method.graph is not None and len(method.graph) < units
    room = len(method.graph) if over_test_units else min(method.max_treated or units, units)  # type: ignore[arg-type]
    test_units = jnp.nonzero(is_test, size=room, fill_value=-1)[0].astype(jnp.int32)
    used = test_units >= 0
    places = jnp.where(used, jnp.arange(room), -1)
    if method.graph is None:
        graph = jnp.ones((room, room), bool)
    else:
        graph = method.graph if over_test_units else method.graph[test_units][:, test_units]
    graph &= used[:, None] & used

    if method.univariate:
        batches = [places[:, None]]
    elif method._regions is None:
        batches = [_even_regions(jnp.minimum(count, room), room)]
    else:
        place_of_node = places if over_test_units else jnp.where(is_test, jnp.cumsum(is_test) - 1, -1)
        batches = _graph_regions(method._regions, place_of_node, room)
    pools, pools_fit = _pools(method.pools, is_test, test_units)
    found = first_fault(
        fault(Status.WRONG_GRAPH_SIZE, ~pools_fit | ((count != room) & over_test_units)),
        fault(Status.TOO_MANY_TREATED, count > room),
        fault(Status.ASYMMETRIC_GRAPH, by_column((graph != graph.T).any(axis=1), test_units, units, False)),
    )
    names = method._covariates_used(panel)
    allowed = jnp.array([name in names for name in covariate_names(panel)], bool)
    return Layout(test_units, graph, pools, allowed, slot_count(method, panel), batches, found)


def slot_count(method: Options, panel: Panel) -> int:
    units = panel.outcome.shape[1]
    tested = len(method.graph) if method.graph is not None and len(method.graph) < units else 1
    return max(min(method.max_controls, units - tested + len(method._covariates_used(panel))), 1)


def by_column(values: Array, places: Int[Array, " item"], size: int, blank: float | bool) -> Array:
    """Put each item at its place along the first axis, dropping those at -1."""
    result = jnp.full((size, *values.shape[1:]), blank, values.dtype)
    return result.at[places].set(values, mode="drop", wrap_negative_indices=False)


def _even_regions(count: Int[Array, ""], room: int) -> Int[Array, "region member"]:
    needed = jnp.maximum(-(-count // MAX_DEFAULT_REGION), 1)
    edges = jnp.minimum(jnp.arange(-(-room // MAX_DEFAULT_REGION) + 1) * count // needed, count)
    members = edges[:-1, None] + jnp.arange(min(room, MAX_DEFAULT_REGION))
    return jnp.where(members < edges[1:, None], members, -1)


def _graph_regions(regions: tuple[tuple[int, ...], ...], place_of_node: Array, room: int) -> list[Array]:
    batches = []
    for batch in batches_by_size([min(len(nodes), room) for nodes in regions]):
        width = max(len(regions[region]) for region in batch)
        nodes = np.array([regions[region] + (-1,) * (width - len(regions[region])) for region in batch])
        places = jnp.where((nodes >= 0) & (place_of_node[nodes] >= 0), place_of_node[nodes], room)
        places = jnp.sort(places, axis=1)[:, :room]
        batches.append(jnp.where(places < room, places, -1))
    return batches


def _pools(given: Array | None, is_test: Array, test_units: Array) -> tuple[Array, Array]:
    """Each test unit's eligible controls, and whether the given matrix has a size that fits."""
    units, is_control = len(is_test), ~is_test
    if given is None:
        return (test_units >= 0)[:, None] & is_control, jnp.array(True)
    rows, columns = given.shape
    row = test_units if rows == units else jnp.arange(len(test_units))
    column = jnp.arange(units) if columns == units else jnp.cumsum(is_control) - 1
    fits = ((rows == units) | (rows == is_test.sum())) & ((columns == units) | (columns == is_control.sum()))
    return given[row][:, column] & (test_units >= 0)[:, None] & is_control, jnp.asarray(fits)
