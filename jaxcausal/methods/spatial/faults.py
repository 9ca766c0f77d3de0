"""What is wrong with the settings or the data, if anything."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcausal.core.method import panel_fault
from jaxcausal.core.padding import real_units, time_count
from jaxcausal.core.panel import Panel, covariate_names, stack_covariates
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.methods.spatial.layout import Layout, by_column
from jaxcausal.methods.spatial.options import Options
from jaxcausal.methods.spatial.region import Flags
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.masks import varies

_MIN_HISTORY = 5  # Untreated outcomes beyond one seasonal cycle.


def find_fault(method: Options, panel: Panel, layout: Layout, flags: Flags) -> Fault:
    """The faults that all methods share are among these, so that they blank the results by unit too."""
    by_unit = by_column(jnp.stack(flags, axis=1), layout.test_units, panel.outcome.shape[1], False)
    return first_fault(
        fault(Status.INVALID_SETTING, ~_settings_are_valid(method)),
        panel_fault(panel, method._covariates_used(panel)),
        layout.fault,
        loops.whole(lambda: _data_fault(method, panel, layout.allowed_covariates, Flags(*by_unit.T)))(),
    )


def _data_fault(method: Options, panel: Panel, allowed: Bool[Array, " covariate"], flags: Flags) -> Fault:
    is_test = panel.treated.any(axis=0)
    observed = ~jnp.isnan(panel.outcome) & is_test
    seen = observed & ~panel.treated
    covariates = stack_covariates(panel, covariate_names(panel))
    moves_before, moves = (varies(covariates, x[..., None], axis=0).any(axis=0) for x in (seen, observed))

    missing = allowed & (
        jnp.isnan(covariates) & (is_test & (jnp.arange(len(seen)) < time_count(panel))[:, None])[..., None]
    ).any(axis=(0, 1))
    has_controls = (real_units(panel) & ~is_test).any() | (allowed & moves_before).any()
    return first_fault(
        fault(Status.MISSING_COVARIATE, missing),
        fault(Status.SHORT_PRE_PERIOD, is_test & (seen.sum(axis=0) < (method.seasons or 1) + _MIN_HISTORY)),
        fault(Status.CONSTANT_OUTCOME, flags.constant),
        fault(Status.CONSTANT_COVARIATE, allowed & moves & ~moves_before),
        fault(Status.PERFECT_FIT, flags.perfect_fit.any()),
        fault(Status.NUMERICAL_FAILURE, flags.not_finite.any()),
        fault(Status.NO_CONTROL_SELECTED, flags.no_control & has_controls & method.require_controls),
    )


def _settings_are_valid(method: Options) -> Bool[Array, ""]:
    spikes = jnp.asarray(method.spike_variances)
    priors = [method.state_scale, method.prior_df, method.persistence_sd]
    emvs = [method.annealing, spikes.min(), method.slab_variance - spikes.max()]
    positive = [*priors, *emvs, method.level, 1 - method.level, 1 if method.scale is None else method.scale]
    return (jnp.array(positive) > 0).all() & (method.annealing <= 1)
