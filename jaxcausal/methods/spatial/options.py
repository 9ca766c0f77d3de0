"""The method's options, and their checks."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal.core.method import Method, check_choice, check_count, check_level, season_length
from jaxcausal.core.panel import Panel
from jaxcausal.core.types import Number
from jaxcausal.inference.diagnostics import MIN_DRAWS
from jaxcausal.methods.spatial import graphs
from jaxcausal.methods.spatial.fit import SpatialFit


class Options(Method[SpatialFit]):
    """The class in `method.py` explains them, and adds the fit."""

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
        graph: ArrayLike | None = None,
        region: str | None = None,
        coordinates: Sequence[str] | None = None,
        distance: float | None = None,
        metric: Literal["euclidean", "haversine"] = "euclidean",
        pools: ArrayLike | None = None,
        regional_pools: bool = False,
        seasons: int | None = None,
        period: int | None = None,
        slope: Literal["stationary", "random_walk"] = "stationary",
        univariate: bool = False,
        draws: int = 2000,
        warmup: int = 500,
        chains: int = 4,
        counterfactuals: int = 30,
        test_draws: int = 400,
        max_controls: int = 20,
        max_treated: int | None = None,
        spike_variances: ArrayLike | Sequence[float] | None = None,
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
        seasons = season_length("seasons", seasons, period)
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

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        places = (self.region, *(self.coordinates or ()))
        return [name for name in sorted(panel.covariates) if name not in places]


def as_array(value: Any) -> Any:
    """A NumPy array unless the value itself is traced, so that it can fix sizes even inside `jit`."""
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)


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
