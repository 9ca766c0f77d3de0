"""From a panel to regions, and from the regions' results to a fit."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcausal.batching import map_batch
from jaxcausal.effect import effect_from_draws
from jaxcausal.inference.diagnostics import diagnose
from jaxcausal.method import panel_fault
from jaxcausal.methods.spatial.fit import SpatialFit
from jaxcausal.methods.spatial.layout import Layout, by_column, lay_out
from jaxcausal.methods.spatial.region import Members, Region, fit_region
from jaxcausal.methods.spatial.series import interpolate
from jaxcausal.panel import Panel, covariate_names, stack_covariates
from jaxcausal.status import Fault, Status, fault, first_fault
from jaxcausal_kernels.linalg import divide

if TYPE_CHECKING:
    from jaxcausal.methods.spatial.method import SpatialImpact

_MIN_HISTORY = 5  # Untreated outcomes beyond one seasonal cycle.
_BY_MEMBER = ("noise_precision", "persistence")


def analyse(method: "SpatialImpact", panel: Panel, key: PRNGKeyArray) -> SpatialFit:
    layout = lay_out(method, panel)
    units, room = panel.outcome.shape[1], len(layout.test_units)
    width = max(batch.shape[1] for batch in layout.batches)

    @jax.jit
    def fit_one(places: Array, region_key: PRNGKeyArray) -> tuple[Members, Array]:
        members, share = fit_region(method, gather_region(method, panel, layout, places), region_key)
        for name in members.posterior.keys() & _BY_MEMBER:
            matrix = jnp.where(places >= 0, members.posterior[name], 0)
            members.posterior[name] = jnp.pad(matrix, [(0, 0)] * 3 + [(0, width - len(places))])
        # Every leaf needs an axis over members; the grid gets its own shape back below.
        selection = dataclasses.replace(members.selection, spike_variances=jnp.zeros(len(places)))
        return members._replace(selection=selection), share

    def fit_unless_empty(_: None, item: tuple[Array, PRNGKeyArray]) -> tuple[Members, Array]:
        shapes = fit_one.eval_shape(*item)
        return lax.cond(
            item[0][0] >= 0,
            fit_one,
            lambda *_: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
            *item,
        )

    results, region_numbers, regions = [], [], 0
    for batch in layout.batches:
        numbers = regions + jnp.arange(len(batch), dtype=jnp.int32)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
        results.append(map_batch(fit_unless_empty, None, (batch, keys)))
        region_numbers.append(jnp.broadcast_to(numbers[:, None], batch.shape))
        regions += len(batch)

    def in_test_order(*batches: Array) -> Array:
        places, values = (
            jnp.concatenate([x.reshape(-1, *x.shape[2:]) for x in xs]) for xs in (layout.batches, batches)
        )
        return by_column(values, places, room, {"f": jnp.nan, "i": -1, "b": False}[values.dtype.kind])

    members = jax.tree.map(in_test_order, *(result[0] for result in results))
    counterfactuals = jnp.stack([result[1].sum(axis=0) for result in results]).sum(axis=0)
    weights = _weights(panel)
    observed = jnp.where(weights > 0, weights * panel.outcome, 0).sum(axis=1)
    effect = effect_from_draws(observed, counterfactuals, panel.treated.any(axis=1), level=method.level)
    posterior = {name: jnp.moveaxis(values, 0, 2) for name, values in members.posterior.items()}
    # The common faults too, so that they blank the results by unit as they do the rest.
    common = panel_fault(panel, method._covariates_used(panel))
    found = first_fault(
        _setting_fault(method), common, layout.fault, _data_fault(method, panel, layout, members)
    )
    by_unit, test = jax.tree.map(
        lambda leaf: jnp.where(found.status == 0, leaf, False if leaf.dtype == bool else jnp.nan),
        (members.effect, members.trend_test),
    )
    measured = (panel.treated & ~jnp.isnan(panel.outcome)).any(axis=0)[layout.test_units]
    return SpatialFit(
        *found,
        params={name: values.mean(axis=(0, 1)) for name, values in posterior.items()},
        effect=effect,
        unit_effects=jax.tree.map(
            lambda leaf: by_column(jnp.where(measured, leaf, jnp.nan), layout.test_units, units, jnp.nan),
            by_unit.overall,
        ),
        test_units=layout.test_units,
        region=in_test_order(*region_numbers),
        by_unit=by_unit,
        trend_test=test,
        selection=dataclasses.replace(
            members.selection, spike_variances=jnp.asarray(method.spike_variances, panel.outcome.dtype)
        ),
        posterior=posterior,
        diagnostics=diagnose({name: values for name, values in posterior.items() if values.ndim == 3}),
    )


def gather_region(
    method: "SpatialImpact", panel: Panel, layout: Layout, places: Int[Array, " unit"]
) -> Region:
    """The data of the test units at `places`. Their candidates are every unit, then every covariate."""
    used, columns = places >= 0, layout.test_units[places]
    outcome, treated = jnp.where(used, panel.outcome[:, columns], jnp.nan), panel.treated[:, columns] & used
    names = covariate_names(panel)
    covariates = jnp.moveaxis(stack_covariates(panel, names)[:, columns], 1, 0)
    allowed = jnp.array([name in method._covariates_used(panel) for name in names], bool)
    known = (~jnp.isnan(panel.outcome)).astype(outcome.dtype)

    def mostly_known(times: Bool[Array, "time unit"]) -> Bool[Array, "unit control"]:
        needed = (times & ~jnp.isnan(outcome)).astype(outcome.dtype)
        return 2 * needed.T @ known >= needed.sum(axis=0)[:, None]

    eligible = layout.pools[places] & mostly_known(treated) & mostly_known(~treated)
    return Region(
        outcome,
        treated,
        _weights(panel)[:, columns],
        used,
        layout.graph[places][:, places] & used[:, None] & used,
        interpolate(panel.outcome),
        jnp.where(allowed, jnp.nan_to_num(covariates), 0),
        jnp.hstack([eligible, jnp.tile(allowed, (len(places), 1))]) & used[:, None],
        max(min(method.max_controls, layout.most_controls + len(method._covariates_used(panel))), 1),
    )


def _weights(panel: Panel) -> Float[Array, "time unit"]:
    """The mean is over treated units or, while there are none, test units; over the observed if any are."""
    wanted = jnp.where(panel.treated.any(axis=1, keepdims=True), panel.treated, panel.treated.any(axis=0))
    observed = wanted & ~jnp.isnan(panel.outcome)
    weights = jnp.where(observed.any(axis=1, keepdims=True), observed, wanted).astype(panel.outcome.dtype)
    return divide(weights, weights.sum(axis=1, keepdims=True), weights > 0)


def _setting_fault(method: "SpatialImpact") -> Fault:
    spikes = jnp.asarray(method.spike_variances)
    positive: list[Any] = [
        method.annealing,
        method.state_scale,
        method.prior_df,
        method.persistence_sd,
        spikes.min(),
    ]
    positive += [method.level, 1 - method.level, method.slab_variance - spikes.max()] + (
        [] if method.scale is None else [method.scale]
    )
    return fault(Status.INVALID_SETTING, ~(jnp.array(positive) > 0).all() | (method.annealing > 1))


def _data_fault(method: "SpatialImpact", panel: Panel, layout: Layout, members: Members) -> Fault:
    is_test, names = panel.treated.any(axis=0), covariate_names(panel)
    observed = ~jnp.isnan(panel.outcome) & is_test
    seen = observed & ~panel.treated
    covariates = stack_covariates(panel, names)
    allowed = jnp.array([name in method._covariates_used(panel) for name in names], bool)

    def varies(where: Array) -> Bool[Array, " covariate"]:
        highest = covariates.max(axis=0, where=where[..., None], initial=-jnp.inf)
        return (highest > covariates.min(axis=0, where=where[..., None], initial=jnp.inf)).any(axis=0)

    def of_units(status: Status, flags: Bool[Array, " test"]) -> Fault:
        return fault(status, by_column(flags, layout.test_units, len(is_test), False))

    has_controls = ~is_test.all() | (allowed & varies(seen)).any()
    eliminated = ~members.selection.selected.any(axis=1) & has_controls & method.require_controls
    failed = ~jnp.isfinite(members.effect.counterfactual).all(axis=1)
    return first_fault(
        fault(
            Status.MISSING_COVARIATE, allowed & (jnp.isnan(covariates) & is_test[:, None]).any(axis=(0, 1))
        ),
        fault(Status.SHORT_PRE_PERIOD, is_test & (seen.sum(axis=0) < (method.seasons or 1) + _MIN_HISTORY)),
        of_units(Status.CONSTANT_OUTCOME, members.constant),
        fault(Status.CONSTANT_COVARIATE, allowed & varies(observed) & ~varies(seen)),
        fault(Status.PERFECT_FIT, members.perfect_fit.any()),
        fault(Status.NUMERICAL_FAILURE, (failed & (layout.test_units >= 0)).any()),
        of_units(Status.NO_CONTROL_SELECTED, eliminated),
    )
