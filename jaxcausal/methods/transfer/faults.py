"""Data on which the regression cannot identify an effect."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcausal.core.panel import Panel
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.methods.transfer.design import Columns, Design, map_time
from jaxcausal.methods.transfer.settings import PRE_OUTCOME, Model
from jaxcausal_kernels.linalg.basics import ldl
from jaxcausal_kernels.linalg.masks import varies


def column_gram(design: Design) -> Float[Array, "column column"]:
    """The cross products of the baseline columns and then the dosed effect columns."""

    def one_time(columns: Columns, used: Array) -> Array:
        rows = columns.rows() * used
        return rows @ rows.T

    return map_time(one_time, design.columns, design.used).sum(axis=0)


def factor(gram: Array) -> tuple[Array, Array]:
    """The LDL factors, with pivot zero for each column that those before it explain."""
    return ldl(gram, 1e-11 if gram.dtype == jnp.float64 else 1e-5)


def design_fault(model: Model, panel: Panel, design: Design, given: tuple[str, ...]) -> Fault:
    """`given` lists the covariates of the user's panel, which `culprit` counts."""
    names, width = (*model.baseline, *model.effect), len(model.baseline) + 1
    seen, used, treated = ~jnp.isnan(panel.outcome), design.used, panel.treated

    def covariate_fault(status: Status, flags: list[Array]) -> Fault:
        found = fault(status, jnp.array(flags, bool))
        places = jnp.array([given.index(name) if name in given else -1 for name in names] + [-1], jnp.int32)
        return Fault(found.status, places[found.culprit])

    # With the intercepts first, it is a covariate that takes the blame for collinearity.
    order = jnp.array([0, width, *range(1, width), *range(width + 1, len(names) + 2)])
    gram = column_gram(design)[order][:, order]
    explained = (factor(gram)[1] == 0) & (jnp.diagonal(gram) > 0)
    relevant = [used] * len(model.baseline) + [used & treated] * len(model.effect)
    constant = [~varies(panel.covariates[name], mask) for name, mask in zip(names, relevant, strict=True)]
    ever, has_past = treated.any(axis=0), (used & ~treated).any(axis=0)
    faults = [fault(Status.NO_CONTROL, ~(seen & ~treated).any() & ~varies(panel.treatment, seen))]
    if model.pre_period is not None:
        faults.append(
            fault(Status.SHORT_PRE_PERIOD, jnp.isnan(panel.covariates[PRE_OUTCOME][0]) & seen.any(0))
        )
    if model.joint_units is not None:
        faults.append(fault(Status.SHORT_PRE_PERIOD, ever & ~(ever & has_past).any()))
        faults.append(fault(Status.TOO_MANY_TREATED, ever.sum() > model.joint_units))
    if model.weights is not None:
        faults.append(
            fault(Status.INVALID_WEIGHT, (used & ~(panel.covariates[model.weights] > 0)).any(axis=0))
        )
    return first_fault(
        *faults,
        covariate_fault(
            Status.MISSING_COVARIATE, [(seen & jnp.isnan(panel.covariates[x])).any() for x in names]
        ),
        fault(Status.CONSTANT_OUTCOME, ever & ~varies(panel.outcome, used)),
        covariate_fault(Status.CONSTANT_COVARIATE, constant),
        fault(Status.NO_CONTROL, explained[1]),
        covariate_fault(Status.COLLINEAR_COVARIATE, list(explained[2:])),
    )
