"""`Calibrated`: a method and its placebos as one program."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxcausal.checks.calibration import placebos as design
from jaxcausal.checks.calibration.placebos import Errors, Paths, Placebo
from jaxcausal.checks.calibration.pooling import Calibration, calibrate
from jaxcausal.checks.calibration.rollout import is_rollout
from jaxcausal.checks.trials import allowed_units, untreated, with_donors_left
from jaxcausal.core.description import Compilation, Description
from jaxcausal.core.effect import Effect, running_sum
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Fit, Method, check_count, check_level, check_method, replaced
from jaxcausal.core.padding import kept_axes, trimmed, trimmed_fit
from jaxcausal.core.panel import Panel
from jaxcausal.core.registry import describe
from jaxcausal.core.types import Number
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide

Kept = TypeVar("Kept")
_USUAL_PLACEBOS, _MOST_BY_DEFAULT = 40, 2000


class CalibratedFit(Fit):
    """The result of `Calibrated.fit`.

    Attributes:
        model: The wrapped method's own fit. One that would resample for its intervals leaves them unbounded.
        placebos: How many were used. No p-value is below `1 / (placebos + 1)`, and if that is too large for
            the level, the intervals are unbounded.
        df: How many independent placebos they are worth: the degrees of freedom of the intervals.
        cell_average: The mean effect over the treated cells, where `effect.overall` counts each time once.
    """

    placebos: Int[Array, ""]
    df: Float[Array, ""]
    model: Fit
    cell_average: Estimate | None = None

    _effects: ClassVar[tuple[str, ...]] = (*Fit._effects, "cell_average")

    @property
    def _is_on_treated(self) -> bool:
        return self.model._is_on_treated


class Calibrated(Method[CalibratedFit]):
    """A method's estimates, with intervals and p-values from its errors on placebos in the same data.

    The placebos are controls at the real times, and any units at earlier ones. Their errors are scaled to the
    treated units' size, number and horizon.

    Args:
        method: Any method. Its options can be read from this one.
        placebos: How many refits to make at most; by default 40, or more if the level needs them.
        level: The probability of the intervals; by default the method's.

    Example:
        >>> calibrated = jc.Calibrated(method).fit(panel, key)
        >>> round(float(calibrated.effect.overall.value)), int(calibrated.placebos)
        (2, 40)
    """

    method: Method
    placebos: int = eqx.field(static=True)

    def __init__(self, method: Method, *, placebos: int | None = None, level: ArrayLike | None = None):
        check_method(method)
        self.method = method if level is None else replaced(method, level=check_level(level))
        self.placebos = placebo_count(placebos, self.method.level)

    @property  # type: ignore[misc]
    def level(self) -> Any:  # type: ignore[override]
        return self.method.level

    def __getattr__(self, name: str) -> Any:
        """The wrapped method's description names its options, so they must be found here too."""
        inner = vars(self).get("method")
        if inner is None or name not in {field.name for field in dataclasses.fields(inner)}:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(inner, name)

    def _describe(self) -> Description:
        return _wrapping(describe(self.method))

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        return self.method._covariates_used(panel)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> CalibratedFit:
        method = estimate_only(self.method)

        def estimate(shown: Panel) -> tuple[Errors, Paths, Fit]:
            fit = with_donors_left(method, panel, shown).fit(shown, key)
            return errors_of(fit), paths_of(fit.effect, fit._free_gaps is not None), fit

        found, fit = with_placebos(estimate, method, panel, self.placebos)
        return CalibratedFit(fit.status, fit.culprit, fit.params, **found._asdict(), model=fit)


def _wrapping(inner: Description) -> Description:
    def residuals(fit: CalibratedFit, *arguments: Any) -> Callable[[Any], Any]:
        return inner.residuals(fit.model, *arguments)  # type: ignore[misc]

    def trim(method: Calibrated, fit: CalibratedFit, *panels: Panel) -> CalibratedFit:
        model = trimmed_fit(method.method, fit.model, *panels)
        own = trimmed(replaced(fit, model=None), kept_axes(*panels))
        return replaced(own, model=model, params=model.params)

    return dataclasses.replace(
        inner,
        compilation=Compilation(
            least_optimisation=lambda method: inner.compilation.least_optimisation(method.method),
            padded_axes=lambda method, panel: inner.compilation.padded_axes(method.method, panel),
            trim=trim,
        ),
        title=inner.title if inner.calibrated else f"{inner.title}, calibrated",
        calibrated=True,
        wrapped=inner,
        estimate_only=None,
        models_counts=lambda method: inner.models_counts(method.method),
        takes_clusters=True,
        uses_later_starters=lambda method: inner.uses_later_starters(method.method),
        no_derivative=lambda _: None,  # The wrapped method refuses in its own name.
        questions=(),
        residuals=inner.residuals and residuals,
        presenter="jaxcausal.report.calibration:WrappingPresenter",
    )


def placebo_count(given: int | None, level: Number, usual: int = _USUAL_PLACEBOS) -> int:
    """By default twice what the level needs, since some placebos may fail."""
    if given is not None:
        return check_count("placebos", given)
    needed = math.ceil(2 / (1 - level) - 1e-6) if isinstance(level, float) else 0
    return min(max(usual, needed), _MOST_BY_DEFAULT)


def estimate_only(method: Method) -> Method:
    return replaced(method, **(describe(method).estimate_only or {}))


def with_placebos(
    estimate: Callable[[Panel], tuple[Errors, Paths, Kept]], method: Method, panel: Panel, count: int
) -> tuple[Calibration, Kept]:
    """One loop, so that `estimate` is compiled once. Its last pass is the real one, whose result is kept."""
    allowed, may_shuffle = allowed_units(method, panel), describe(method).uses_later_starters(method)
    pool = allowed & untreated(panel)
    placebos = design.plan(panel, pool, count, may_shuffle & is_rollout(panel, allowed))

    def run(placebo: Placebo) -> tuple[Errors, tuple[Paths, Kept]]:
        errors, paths, kept = estimate(design.altered(panel, placebo, may_shuffle))
        return errors, (paths, kept)

    errors, (paths, kept) = loops.map_keeping_last(run, placebos)
    return calibrate(panel, paths, placebos, errors, pool, method.level), kept


def errors_of(fit: Fit) -> Errors:
    gaps = (fit.effect.point.value, fit._on_treated) if fit._free_gaps is None else (fit._free_gaps,) * 2
    return Errors(fit.ok, *gaps, fit.unit_effects.value)


def paths_of(effect: Effect, shaped: ArrayLike) -> Paths:
    """A method's relative effect need not be a share of the counterfactual that it shows."""
    total = running_sum(effect.counterfactual, effect.active & ~jnp.isnan(effect.point.value))
    known = jnp.abs(effect.relative.value) > 0
    size = divide(effect.cumulative.value, effect.relative.value, known)
    base = jnp.where(known, jnp.copysign(size, total), total)
    shape = jnp.where(shaped, effect.point.value, jnp.nan)
    return Paths(effect.observed, effect.counterfactual, effect.active, base, shape)
