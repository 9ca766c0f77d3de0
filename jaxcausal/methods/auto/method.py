"""The method to use when there is no reason to prefer another."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.checks.calibration.method import placebo_count, with_placebos
from jaxcausal.checks.calibration.placebos import opens_late
from jaxcausal.checks.calibration.rollout import is_rollout
from jaxcausal.checks.trials import allowed_units
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Fit, Method, check_count, check_level
from jaxcausal.core.panel import Panel, as_mask
from jaxcausal.core.types import Axes, Number
from jaxcausal.methods.auto import blend
from jaxcausal.methods.auto.priors import prior_of
from jaxcausal.methods.auto.recipes import Choices

_USUAL_PLACEBOS = 100


class AutoFit(Fit):
    """The result of `Auto.fit`. `params` holds the season's length as "period", which is 1 for none.

    Attributes:
        placebos, df, cell_average: As for `Calibrated`.
        choices: What was used.
    """

    placebos: Int[Array, ""]
    df: Float[Array, ""]
    choices: Choices
    cell_average: Estimate | None = None

    _effects: ClassVar[tuple[str, ...]] = (*Fit._effects, "cell_average")
    _axes: ClassVar[Axes] = {"choices": {"weights": "unit", "coefficients": "covariate"}}


class Auto(Method[AutoFit]):
    """A blend of cheap estimators, weighted by how well each forecasts the history, and calibrated.

    Every placebo chooses its own blend, so the intervals allow for the choosing. `fit.choices` says what was
    used.

    Args:
        period: The season's length in steps, or 1 for none. By default it is found in the data.
        donors: A mask over the units; by default every never-treated unit is a donor. If there is none,
            those that start later are.
        placebos: How many to fit at most; by default 100, or more if the level needs them.
        level: The probability of the intervals.

    Example:
        >>> overall = jc.Auto().fit(panel, key).effect.overall
        >>> round(float(overall.value)), bool(overall.lower > 0)
        (2, True)
    """

    period: int | None
    donors: Bool[Array, " unit"] | None
    placebos: int = eqx.field(static=True)
    level: Number
    calendar: int = 1  # The season that a table's dates suggest, for when none is found in the data.

    def __init__(
        self,
        *,
        period: int | None = None,
        donors: ArrayLike | Sequence[bool] | None = None,
        placebos: int | None = None,
        level: Number = 0.95,
    ):
        self.period = None if period is None else check_count("period", period)
        self.donors, self.level = as_mask(donors), check_level(level)
        self.placebos = placebo_count(placebos, level, _USUAL_PLACEBOS)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> AutoFit:
        period, calendar = (
            jnp.asarray(0 if x is None else x, jnp.int32) for x in (self.period, self.calendar)
        )
        allowed = allowed_units(self, panel)
        estimate = partial(
            blend.estimate,
            donors=allowed & ~opens_late(panel.outcome, panel.treated),
            is_rollout=is_rollout(panel, allowed),
            period=period,
            calendar=calendar,
            prior=prior_of(panel, allowed),
        )
        found, real = with_placebos(estimate, self, panel, self.placebos)
        return AutoFit(
            **real.fault._asdict(), params={"period": real.period}, **found._asdict(), choices=real.choices
        )
