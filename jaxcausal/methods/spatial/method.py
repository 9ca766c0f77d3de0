"""The method, and the graph that it reads off a panel."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcausal.core.method import Method
from jaxcausal.core.panel import Panel
from jaxcausal.methods.spatial import graphs
from jaxcausal.methods.spatial.analysis import fit_panel
from jaxcausal.methods.spatial.fit import SpatialFit
from jaxcausal.methods.spatial.layout import check_sizes
from jaxcausal.methods.spatial.options import Options, as_array


class SpatialImpact(Options):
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
        seasons, period: Either gives the length of the seasonal cycle, if there is one.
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
        level: The probability of the intervals.

    Example:
        >>> method = jc.SpatialImpact(graph=[[1]], draws=50, warmup=50, chains=1, max_controls=3)
        >>> method.fit(panel, key).test_units.tolist()
        [0]
    """

    def for_panel(self, panel: Panel) -> "SpatialImpact":
        """This method, sized for a concrete panel, with `region` and `coordinates` turned into a graph.

        Args:
            panel: Its values must not be traced.

        Returns:
            A method that also fits, under `jit` or `vmap`, any panel of these units with as many test units.

        Example:
            >>> jc.SpatialImpact().for_panel(panel).max_treated
            1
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
        method = self
        if isinstance(panel, Panel) and panel.outcome.ndim == 2:
            needs_graph = self.graph is None and (self.region or self.coordinates)
            if needs_graph or (self.regional_pools and self.pools is None):
                method = self.for_panel(panel)
            check_sizes(method, panel)
        return Method.fit(method, panel, key)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> SpatialFit:
        return fit_panel(self, panel, key)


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
