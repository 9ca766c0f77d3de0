"""The settings of `SpatialImpact`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcausal.inference.diagnostics import MIN_DRAWS
from jaxcausal.method import Method, check_choice, check_count, check_level
from jaxcausal.methods.spatial import graphs
from jaxcausal.methods.spatial.analysis import fit_panel
from jaxcausal.methods.spatial.fit import SpatialFit
from jaxcausal.methods.spatial.layout import as_array, check_sizes
from jaxcausal.panel import Panel

Number = float | Float[Array, ""]


class SpatialImpact(Method[SpatialFit]):
    """A structural time-series model of correlated test units, each with its own controls.

    Test units are those ever treated. Never-treated units and time-varying covariates are their candidate
    controls, among which EMVS selects. A Gibbs sampler then imputes the untreated outcomes.

    Args:
        graph: Adjacency of the test units in column order, or of all units. Connected components are
            independent regions. With no graph the test units are all linked, in regions of at most 15.
        region: Instead, a covariate that codes each unit's region; the units of a region are all linked.
        coordinates, distance, metric: Instead, covariates that place each unit, and how far links reach.
            "haversine" reads (latitude, longitude) in degrees and the distance in kilometres.
        pools: Which units may be controls of which: a row for each test unit (or each unit) and a column for
            each control (or each unit).
        regional_pools: Instead, give each test unit the controls of its own `region`.
        seasons: The length of the seasonal cycle, if there is one.
        slope: "stationary", a VAR(1) about a mean, or "random_walk".
        univariate: Fit the paper's comparison model: each unit alone, under that model's priors.
        draws, warmup, chains: Sweeps kept and discarded in each chain, and the number of chains.
        counterfactuals, test_draws: Counterfactual sets in the trend test, and posterior draws for each.
        max_controls: A larger pool is first screened to this many, by the correlation of changes.
        max_treated: A bound on the number of test units, which saves work if the graph does not give it.
        spike_variances, slab_variance, annealing: EMVS's grid, slab and exponent s (1 is plain EMVS).
        plug_in: Hold the coefficients at their estimates, as the paper does, instead of sampling them.
        require_controls: Fail if selection leaves a unit with no control.
        scale: The outcome's unit for the priors; by default the s.d. of the changes that controls leave.
        state_scale, prior_df, persistence_sd: The paper's k, nu and s.d. of the slope matrix's parameters.
    """

    graph: Bool[Array, "node node"] | None
    pools: Bool[Array, "test control"] | None
    distance: float | None
    spike_variances: Float[Array, " grid"]
    slab_variance: Number
    annealing: Number
    scale: Number | None
    state_scale: Number
    prior_df: Number
    persistence_sd: Number
    level: Number
    region: str | None = eqx.field(static=True)
    coordinates: tuple[str, ...] | None = eqx.field(static=True)
    metric: str = eqx.field(static=True)
    seasons: int | None = eqx.field(static=True)
    slope: str = eqx.field(static=True)
    univariate: bool = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    counterfactuals: int = eqx.field(static=True)
    test_draws: int = eqx.field(static=True)
    max_controls: int = eqx.field(static=True)
    max_treated: int | None = eqx.field(static=True)
    plug_in: bool = eqx.field(static=True)
    require_controls: bool = eqx.field(static=True)
    regional_pools: bool = eqx.field(static=True)
    _regions: graphs.Regions | None = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        *,
        graph: Any = None,
        region: str | None = None,
        coordinates: Sequence[str] | None = None,
        distance: float | None = None,
        metric: Literal["euclidean", "haversine"] = "euclidean",
        pools: Any = None,
        regional_pools: bool = False,
        seasons: int | None = None,
        slope: Literal["stationary", "random_walk"] = "stationary",
        univariate: bool = False,
        draws: int = 2000,
        warmup: int = 500,
        chains: int = 4,
        counterfactuals: int = 30,
        test_draws: int = 400,
        max_controls: int = 20,
        max_treated: int | None = None,
        spike_variances: Any = None,
        slab_variance: Number = 10.0,
        annealing: Number = 0.1,
        plug_in: bool = False,
        require_controls: bool = True,
        scale: Number | None = None,
        state_scale: Number = 0.1,
        prior_df: Number = 3.0,
        persistence_sd: Number = 5**0.5,
        level: Number = 0.95,
    ):
        self.graph = _flags("graph", graph)
        if self.graph is not None and self.graph.shape[0] != self.graph.shape[1]:
            raise ValueError(f"graph must be square, with a row for each test unit; got {self.graph.shape}.")
        self._regions = _regions_of(self.graph)
        self.region, self.distance = region, _positive("distance", distance)
        names = [coordinates] if isinstance(coordinates, str) else coordinates
        self.coordinates = None if names is None else tuple(names)
        self.metric = check_choice("metric", metric, ("euclidean", "haversine"))
        if (coordinates is None) != (distance is None):
            raise ValueError("Give coordinates and distance together, or neither.")
        if metric == "haversine" and len(self.coordinates or ()) != 2:
            raise ValueError('metric="haversine" needs two coordinates: latitude, then longitude.')
        if regional_pools and region is None:
            raise ValueError("regional_pools needs region, the name of the column that holds it.")
        self.pools, self.regional_pools = _flags("pools", pools), bool(regional_pools)
        self.seasons = None if seasons is None else check_count("seasons", seasons, 2)
        self.slope = check_choice("slope", slope, ("stationary", "random_walk"))
        self.univariate, self.plug_in = bool(univariate), bool(plug_in)
        self.require_controls = bool(require_controls)
        self.draws, self.warmup = check_count("draws", draws, MIN_DRAWS), check_count("warmup", warmup, 0)
        self.chains = check_count("chains", chains)
        self.counterfactuals = check_count("counterfactuals", counterfactuals, 2)
        self.test_draws = check_count("test_draws", test_draws)
        self.max_controls = check_count("max_controls", max_controls)
        self.max_treated = None if max_treated is None else check_count("max_treated", max_treated)
        if self.chains * self.draws < self.counterfactuals:
            raise ValueError(f"draws x chains must be at least counterfactuals, which is {counterfactuals}.")
        grid = np.geomspace(1e-6, 0.02, 20) if spike_variances is None else spike_variances
        self.spike_variances = _positive("spike_variances", as_array(grid).reshape(-1).astype(float))
        if not self.spike_variances.size:
            raise ValueError("spike_variances is empty. Give at least one, such as 0.001.")
        self.slab_variance = _positive("slab_variance", slab_variance)
        self.annealing = _positive("annealing", annealing)
        self.scale, self.state_scale = _positive("scale", scale), _positive("state_scale", state_scale)
        self.prior_df = _positive("prior_df", prior_df)
        self.persistence_sd = _positive("persistence_sd", persistence_sd)
        self.level = check_level(level)

    def for_panel(self, panel: Panel) -> "SpatialImpact":
        """This method, sized for a concrete panel, with `region` and `coordinates` turned into a graph.

        The result also fits, under `jit` or `vmap`, any panel of these units with as many test units.
        """
        if not all(isinstance(as_array(leaf), np.ndarray) for leaf in jax.tree.leaves(panel)):
            raise ValueError(
                "The graph's regions fix array sizes, so region and coordinates cannot be read under jit or "
                "vmap. Call method.for_panel(panel) outside, and fit with the method that it returns."
            )
        is_test = np.asarray(np.any(np.asarray(panel.treatment), axis=0))
        graph, pools = self.graph, self.pools
        links = []
        if self.region is not None:
            codes = _unit_values(panel, self.region, is_test | self.regional_pools)
            links.append(codes[:, None] == codes)
            pools = links[0] if self.regional_pools and pools is None else pools
        if self.coordinates is not None and self.distance is not None:
            points = np.stack([_unit_values(panel, name, is_test) for name in self.coordinates], axis=1)
            links.append(graphs.within_distance(np.nan_to_num(points), self.distance, self.metric))
        if graph is None and links:
            graph = np.logical_and.reduce(links)  # type: ignore[assignment]
        if graph is not None and len(graph) == len(is_test) and is_test.any():
            graph = graph[np.ix_(is_test, is_test)]
        return dataclasses.replace(self, graph=graph, pools=pools, max_treated=max(int(is_test.sum()), 1))

    def fit(self, panel: Panel, key: PRNGKeyArray) -> SpatialFit:
        """Estimate the effect. Bad data set `status` on the result; bad shapes raise."""
        method = self
        if isinstance(panel, Panel) and panel.outcome.ndim == 2:
            needs_graph = self.graph is None and (self.region or self.coordinates)
            if needs_graph or (self.regional_pools and self.pools is None):
                method = self.for_panel(panel)
            check_sizes(method, panel)
        return Method.fit(method, panel, key)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> SpatialFit:
        return fit_panel(self, panel, key)

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        places = (self.region, *(self.coordinates or ()))
        return [name for name in sorted(panel.covariates) if name not in places]


def _flags(name: str, matrix: Any) -> Any:
    if matrix is None:
        return None
    matrix = as_array(matrix)
    if matrix.ndim != 2 or not matrix.size or matrix.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a matrix of 0 and 1; got {matrix.dtype} of shape {matrix.shape}.")
    if isinstance(matrix, np.ndarray) and np.isnan(matrix).any():
        row, column = np.argwhere(np.isnan(matrix))[0]
        raise ValueError(f"{name}[{row}, {column}] is missing. Use 1 for a link and 0 for none.")
    return matrix != 0


def _regions_of(graph: Any) -> graphs.Regions | None:
    if graph is None:
        return None
    return graphs.connected_regions(graph) if isinstance(graph, np.ndarray) else (tuple(range(len(graph))),)


def _positive(name: str, value: Any) -> Any:
    if value is None or not isinstance(values := as_array(value), np.ndarray):
        return value
    if values.dtype.kind not in "iuf" or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return value if values.ndim else float(value)


def _unit_values(panel: Panel, name: str, needed: np.ndarray) -> np.ndarray:
    """A covariate that must hold one value for each unit that needs it."""
    if name not in panel.covariates:
        raise ValueError(f"The panel has no covariate {name!r}; it has {sorted(panel.covariates)}.")
    values = np.broadcast_to(np.asarray(panel.covariates[name], float), panel.outcome.shape)
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    if (unclear := needed & ~(np.isfinite(lowest) & (lowest == highest))).any():
        raise ValueError(
            f"Covariate {name!r} is missing, or changes over time, for the unit in column "
            f"{np.argmax(unclear)}. Give each unit one value."
        )
    return lowest
