"""What every method and every fit have in common."""

import abc
import copy
import dataclasses
import functools
import operator
import weakref
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxcausal.core.effect import Effect
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.panel import Panel
from jaxcausal.core.registry import describe
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.core.types import Axes
from jaxcausal_kernels import loops
from jaxcausal_kernels.derivatives import without_derivative
from jaxcausal_kernels.linalg.basics import precise


class Fit(eqx.Module):
    """The result of `method.fit`: arrays only, with no labels and no closures.

    Attributes:
        status: 0 for success. Otherwise the effects are NaN, and `Status(fit.status).message` says why.
        culprit: The index of the covariate, unit or time at fault, or -1.
        params: The method's parameters by name.
        effect: The effect over time.
        unit_effects: Each unit's average effect over its treated times, NaN where the method gives none.

    Example:
        >>> bool(fit.ok), fit.unit_effects.value.shape
        (True, (24,))
    """

    status: Int[Array, ""]
    culprit: Int[Array, ""]
    params: dict[str, Array]
    effect: Effect
    unit_effects: Estimate

    _effects: ClassVar[tuple[str, ...]] = ("effect", "unit_effects")  # A failure turns these into NaN.
    _axes: ClassVar[Axes] = {"unit_effects": "unit"}  # For `padding.trimmed`.
    _derived: ClassVar[
        dict[str, tuple[str, ...]]
    ] = {}  # Properties that `fields` may name, and their fields.

    @property
    def _free_gaps(self) -> Float[Array, " time"] | None:
        """For a method that gives the effect a shape: the gaps from its forecasts, which assume none."""
        return None

    @property
    def _is_on_treated(self) -> bool:
        """Whether `effect` is the treated units' mean, whatever other units it may average over."""
        return True

    @property
    def _on_treated(self) -> Float[Array, " time"]:
        """The treated units' mean effect at each time."""
        effect = self.effect
        return effect.point.value if self._is_on_treated else effect.observed - effect.counterfactual

    @property
    def _cell_average(self) -> Estimate | None:
        """The mean effect over the treated cells, if the method has an interval of its own for that."""
        return None

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the fit succeeded."""
        return self.status == int(Status.OK)


FitType = TypeVar("FitType", bound=Fit)


# What each live method's constructor was called with, which its fields need not show. In the method itself,
# that would be part of its pytree's structure.
_calls: dict[int, tuple[tuple[Any, ...], dict[str, Any]]] = {}


def _note_call(method: Any, call: tuple[tuple[Any, ...], dict[str, Any]]) -> None:
    _calls[id(method)] = call
    weakref.finalize(method, _calls.pop, id(method), None)


def call_of(method: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Empty for one that was loaded, or rebuilt as a pytree."""
    return _calls.get(id(method), ((), {}))


class Method(eqx.Module, Generic[FitType]):
    """A way to estimate an effect. Sizes and algorithms are static fields; numbers are traced leaves.

    A subclass has a field `level` and defines `_fit(panel, key)`, with the help of `jaxcausal.extend`.

    Example:
        >>> isinstance(method, jc.Method), jax.tree.leaves(method)
        (True, [0.95])
    """

    level: eqx.AbstractVar[float | Float[Array, ""]]

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        method = super().__new__(cls)
        _note_call(method, (arguments, options))
        return method

    def fit(self, panel: Panel, key: PRNGKeyArray) -> FitType:
        """Estimate the effect. This is pure, so it works under `jit` and `vmap`.

        Args:
            panel: The data.
            key: Fixes all random draws.

        Returns:
            The fit. Bad data set its `status`; bad shapes raise.

        Example:
            >>> round(float(method.fit(panel, key).effect.overall.value))
            2
        """
        if not isinstance(panel, Panel):
            raise TypeError(f"panel must be a Panel, got {type(panel).__name__}. For a table use analyze.")
        if panel.outcome.ndim != 2:
            raise ValueError(
                f"panel.outcome must have shape (time, unit), got {panel.outcome.shape}. "
                "For a batch of panels use fit_many or jax.vmap."
            )
        if panel.weights is not None and not describe(self).takes_weights:
            raise ValueError(f"{type(self).__name__} takes no weights. Leave them out of the panel.")
        program = _fast_compiled_fit if describe(self).compilation.fast else _checked_fit
        with jax.debug_nans(False):  # A sound fit holds NaN where it has no value, as for a control's effect.
            return program(self, panel, key)

    def __hash__(self) -> int:
        """`jax.jit(method.fit)` needs a hash, and arrays and dicts have none."""
        leaves, structure = jax.tree.flatten(self)
        return hash((structure, *(id(x) if isinstance(x, jax.core.Tracer) else np.shape(x) for x in leaves)))

    @abc.abstractmethod
    def _fit(self, panel: Panel, key: PRNGKeyArray) -> FitType:
        """The method itself. It must end, whatever the data hold; the common faults are added afterwards."""

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        """The covariates whose values matter, so that a fault in another cannot fail the fit."""
        return tuple(panel.covariates)


@loops.program
@precise
def _checked_fit(method: Method[FitType], panel: Panel, key: PRNGKeyArray) -> FitType:
    if reason := describe(method).no_derivative(method):
        held, panel = without_derivative((replaced(method, level=None), panel), type(method).__name__, reason)
        method = replaced(held, level=method.level)
    fit = method._fit(panel, key)
    overall = fit.effect.overall
    # With no effect known at any treated time, the running effects would be a certain zero.
    estimated = (fit.effect.active & ~jnp.isnan(fit.effect.point.value)).any()
    found = first_fault(
        fault(Status.INVALID_SETTING, ~jnp.logical_and(method.level > 0, method.level < 1)),
        panel_fault(panel, method._covariates_used(panel)),
        *_unit_faults(panel),
        Fault(fit.status, fit.culprit),
        fault(Status.NUMERICAL_FAILURE, ~jnp.isfinite(overall.value) | jnp.isnan(overall.sd) | ~estimated),
    )

    effects = blank_unless(found.status == 0, {name: getattr(fit, name) for name in fit._effects})
    effects["effect"] = dataclasses.replace(effects["effect"], observed=fit.effect.observed)
    return replaced(fit, status=found.status, culprit=found.culprit, **effects)


_fast_compiled_fit = loops.program(_checked_fit.__wrapped__, fast_compile=True)


def blank_unless(ok: Bool[Array, ""], result: PyTree) -> PyTree:
    """NaN in place of every number of a failed fit's result; flags stay."""
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else jnp.where(ok, leaf, jnp.nan), result)


def panel_fault(panel: Panel, covariates: Sequence[str]) -> Fault:
    """What no method can fit. Sums clear a complete panel, at a fraction of the cost of a search."""
    used = [panel.covariates[name] for name in covariates if name in panel.covariates]
    data = jax.lax.stop_gradient((panel.outcome, panel.treatment, used))
    doses = jnp.abs(panel.treatment).sum(axis=0)
    total = doses + sum(values.sum(axis=0) for values in (panel.outcome, *used))
    return loops.update_if(
        _search, ~jnp.isfinite(total).all(), data, fault(Status.NO_TREATED_UNIT, ~doses.any())
    )


def _unit_faults(panel: Panel) -> list[Fault]:
    lacking = [] if panel.clusters is None else [jnp.isnan(panel.clusters)]
    lacking += [] if panel.weights is None else [~((panel.weights > 0) & (panel.weights < jnp.inf))]
    return [
        fault(Status.INVALID_WEIGHT_OR_CLUSTER, x & ~jnp.isnan(panel.outcome).all(axis=0)) for x in lacking
    ]


def _search(data: tuple[Array, Array, list[Array]], _: Fault) -> Fault:
    outcome, treatment, covariates = data
    infinite = functools.reduce(operator.or_, map(jnp.isinf, (outcome, treatment, *covariates)))
    seen, treated = ~jnp.isnan(outcome), treatment != 0
    return first_fault(
        fault(Status.INFINITE_VALUE, infinite.any(axis=0)),
        fault(Status.MISSING_TREATMENT, jnp.isnan(treatment).any(axis=0)),
        fault(Status.ALL_MISSING, ~seen.any()),
        fault(Status.NO_TREATED_UNIT, ~treated.any()),
        fault(Status.NO_TREATED_OUTCOME, ~(seen & treated).any()),
    )


def replaced(method: Any, /, **changes: Any) -> Any:
    """A copy with other settings, made without the constructor, which a subclass may have changed."""
    call, method = call_of(method), copy.copy(method)
    if isinstance(method, Method):
        _note_call(method, call)
    for name, value in changes.items():
        if hasattr(method, "_describe") and name not in vars(
            method
        ):  # An option of the method that it wraps.
            name, value = "method", replaced(method.method, **{name: value})
        object.__setattr__(method, name, value)
    return method


def level_of(method: Any) -> float:
    """As the user wrote it, also if it has been through float32."""
    return round(float(method.level), 7)


def check_method(method: object) -> None:
    if not isinstance(method, Method):
        hint = f" Call it, as in {method.__name__}()." if isinstance(method, type) else ""
        raise TypeError(f"method must be a method object, made by calling its class; got {method!r}.{hint}")


def check_level(level: Any) -> Any:
    """Refuse a level outside (0, 1) at once, unless it is traced."""
    if isinstance(level, int | float) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
    return level


def check_count(name: str, value: Any, least: int = 1) -> int:
    """A size as a plain integer, which can be static."""
    is_whole = hasattr(value, "__index__") or (isinstance(value, float | np.floating) and value % 1 == 0)
    if isinstance(value, bool) or not is_whole or np.ndim(value) or not least <= value == int(value):
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def season_length(name: str, value: Any, period: Any) -> Any:
    """`period` is every method's name for the season that some also call `name`. One means none."""
    if None not in (value, period) and value != period:
        raise ValueError(f"{name} is {value} but period is {period}. They are one option; give only one.")
    return value if period is None else None if period == 1 else period


def check_penalty(name: str, value: Any, *, from_zero: bool = False, single: str | None = None) -> Any:
    """None, a number or a tuple of them. `single` names what may stand for the number, if a list may not.

    Arrays may be traced, so the fit checks those.
    """
    if value is None:
        return None
    traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    array: Any = jnp.asarray(value) if traced else np.asarray(value)
    is_number = not traced and array.dtype.kind in "iuf"
    in_range = is_number and np.all((array >= 0) & (array < np.inf) if from_zero else array > 0)
    if array.ndim > (not single) or not array.size or not (traced or in_range):
        bound, other = "of at least 0" if from_zero else "above 0", single or "a list of them"
        raise ValueError(f"{name} must be a number {bound}, or {other}; got {value!r}.")
    if traced:
        return array
    return tuple(map(float, array)) if array.ndim else float(array)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value
