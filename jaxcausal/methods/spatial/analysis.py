"""From a panel to regions, and from the regions' results to a fit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcausal.core.effect import effect_from_draws, shown_shares
from jaxcausal.core.method import blank_unless
from jaxcausal.core.panel import Panel, covariate_names, stack_covariates
from jaxcausal.inference.diagnostics import diagnose
from jaxcausal.methods.spatial.faults import find_fault
from jaxcausal.methods.spatial.fit import SpatialFit
from jaxcausal.methods.spatial.layout import Layout, by_column, lay_out
from jaxcausal.methods.spatial.options import Options
from jaxcausal.methods.spatial.packing import pack
from jaxcausal.methods.spatial.region import Members, Region, Share, fit_region
from jaxcausal.methods.spatial.series import interpolate
from jaxcausal_kernels import loops

_REGIONS_AT_ONCE = 32  # On an accelerator. Each holds all its draws, a quarter of a gigabyte at the defaults.


def fit_panel(method: Options, panel: Panel, key: PRNGKeyArray) -> SpatialFit:
    layout = lay_out(method, panel)
    members, shares = _fit_regions(method, panel, layout, key)
    if len(shares.counterfactuals) == 1:
        # The region has summarised its share, which is the whole; a second summary is slow to compile.
        effect = jax.tree.map(lambda leaf: leaf[0], shares.effect).unpack()
    else:
        counterfactuals, active = shares.counterfactuals.sum(axis=0), panel.treated.any(axis=1)
        effect = effect_from_draws(_weights(panel)[1], counterfactuals, active, level=method.level)

    region, selection, flags = members.details.unpack()
    found = find_fault(method, panel, layout, flags)
    by_unit, test = (
        x.unpack() for x in blank_unless(found.status == 0, (members.effect, members.trend_test))
    )
    measured = (panel.treated & ~jnp.isnan(panel.outcome)).any(axis=0)[layout.test_units]
    columns, units = jnp.where(measured, layout.test_units, -1), panel.outcome.shape[1]
    unit_effects = jax.tree.map(lambda x: by_column(x, columns, units, jnp.nan), pack(by_unit.overall, 1))
    posterior = jax.tree.map(lambda x: jnp.moveaxis(x, 0, 2), members.posterior).unpack()
    spike_variances = jnp.asarray(method.spike_variances, panel.outcome.dtype)
    return SpatialFit(
        *found,
        params=jax.tree.map(lambda x: x.mean(axis=(1, 2)), members.posterior).unpack(),
        effect=effect,
        unit_effects=unit_effects.unpack(),
        test_units=layout.test_units,
        region=region,
        by_unit=by_unit,
        trend_test=test,
        selection=dataclasses.replace(selection, spike_variances=spike_variances),
        posterior=posterior,
        diagnostics=diagnose({name: draws for name, draws in posterior.items() if draws.ndim == 3}),
    )


def _fit_regions(method: Options, panel: Panel, layout: Layout, key: PRNGKeyArray) -> tuple[Members, Share]:
    """The members' results in the order of the test units, and the regions' shares, stacked."""
    widest = max(batch.shape[1] for batch in layout.batches)

    @jax.jit
    def fit_one(places: Array, number: Array) -> tuple[Members, Share]:
        return fit_region(method, gather_region(method, panel, layout, places), key, number, widest)

    def fit_unless_empty(item: tuple[Array, Array]) -> tuple[Members, Share]:
        shapes = fit_one.eval_shape(*item)
        return loops.cond(item[0][0] >= 0, fit_one, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *item)

    def in_test_order(*batches: Array) -> Array:
        places, values = (
            jnp.concatenate([x.reshape(-1, *x.shape[2:]) for x in xs]) for xs in (layout.batches, batches)
        )
        return by_column(values, places, len(layout.test_units), jnp.nan)

    ends = np.cumsum([len(batch) for batch in layout.batches])
    numbers = np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1])
    results = [
        loops.map_in_lanes(fit_unless_empty, items, most=_REGIONS_AT_ONCE)
        for items in zip(layout.batches, numbers, strict=True)
    ]
    members, shares = zip(*results, strict=True)
    return jax.tree.map(in_test_order, *members), jax.tree.map(lambda *x: jnp.concatenate(x), *shares)


def gather_region(method: Options, panel: Panel, layout: Layout, places: Int[Array, " unit"]) -> Region:
    """The data of the test units at `places`. Their candidates are every unit, then every covariate."""
    used, columns, allowed = places >= 0, layout.test_units[places], layout.allowed_covariates
    outcome, treated = jnp.where(used, panel.outcome[:, columns], jnp.nan), panel.treated[:, columns] & used
    covariates = jnp.moveaxis(stack_covariates(panel, covariate_names(panel))[:, columns], 1, 0)
    known = (~jnp.isnan(panel.outcome)).astype(outcome.dtype)

    def mostly_known(times: Bool[Array, "time unit"]) -> Bool[Array, "unit control"]:
        needed = (times & ~jnp.isnan(outcome)).astype(outcome.dtype)
        return needed.T @ (2 * known - 1) >= 0

    eligible = layout.pools[places] & mostly_known(treated) & mostly_known(~treated)
    weights, mean_outcome = _weights(panel)
    return Region(
        outcome=outcome,
        treated=treated,
        used=used,
        graph=layout.graph[places][:, places] & used[:, None] & used,
        controls=interpolate(panel.outcome),
        covariates=jnp.where(allowed, jnp.nan_to_num(covariates), 0),
        eligible=jnp.hstack([eligible, jnp.tile(allowed, (len(places), 1))]) & used[:, None],
        slots=layout.slots,
        weights=weights[:, columns],
        mean_outcome=mean_outcome,
    )


@loops.whole
def _weights(panel: Panel) -> tuple[Float[Array, "time unit"], Float[Array, " time"]]:
    """Each unit's weight in the mean outcome, and that mean."""
    weights = shown_shares(panel.treated, (~jnp.isnan(panel.outcome),), panel.outcome.dtype)
    return weights, jnp.where(weights > 0, weights * panel.outcome, 0).sum(axis=1)
