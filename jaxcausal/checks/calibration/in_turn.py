"""What `Calibrated` would add to a fit that has been made, by calling the program that made it in turn.

No step computes outside a program, so a process that has those programs compiles nothing.
"""

import contextlib
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jaxcausal.checks.calibration import placebos as design
from jaxcausal.checks.calibration.method import errors_of, estimate_only, paths_of, placebo_count
from jaxcausal.checks.calibration.placebos import Errors, Placebo
from jaxcausal.checks.calibration.pooling import Calibration, calibrate
from jaxcausal.checks.calibration.rollout import is_rollout
from jaxcausal.checks.trials import donors_left, untreated
from jaxcausal.core.effect import Effect
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Fit, Method, replaced
from jaxcausal.core.padding import grown
from jaxcausal.core.panel import Panel, with_arrays
from jaxcausal.core.registry import describe
from jaxcausal.core.types import Number
from jaxcausal.core.waiting import waiting
from jaxcausal.core.workers import map_on_cores
from jaxcausal_kernels import loops

_MANY_CELLS = 100_000


def calibrate_fit(
    method: Method, panel: Panel, allowed: np.ndarray, key: PRNGKeyArray, fit: Fit
) -> Calibration:
    """`allowed` marks the units that may be controls. The panel may have more padding than the fit's had."""
    method, option, (times, units) = estimate_only(method), describe(method).donors, panel.outcome.shape
    placebos = _placebos(method, panel, allowed)
    effect, (ok, gaps, on_treated, by_unit) = jax.device_get((fit.effect, errors_of(fit)))
    real = Errors(ok, grown(gaps, (times,)), grown(on_treated, (times,)), grown(by_unit, (units,)))
    found, may_shuffle = [real] * len(placebos.wanted), _may_shuffle(method)

    def refit(index: int) -> Errors:
        shown, donors = _shown(panel, allowed, Placebo(*(field[index] for field in placebos)), may_shuffle)
        own = replaced(method, **{option: donors}) if option else method
        if is_large(panel):
            return jax.device_get(_errors_alone(own, shown, key))
        return errors_of(jax.device_get(own.fit(shown, key)))

    wanted = np.flatnonzero(placebos.wanted[:-1]).tolist()
    with contextlib.closing(map_on_cores(refit, wanted)) as refits:
        for done in range(len(wanted)):
            with waiting(f"Fitting placebo {done + 1} of {len(wanted)}"):
                index, errors = next(refits)
            found[index] = errors
    errors = jax.tree.map(lambda *rows: np.stack(rows), *found)
    effect = jax.tree.map(lambda x: grown(x, (times,), x.dtype != bool and np.nan) if x.ndim else x, effect)
    return _pool(_bare(panel), allowed, effect, placebos, errors, method.level, fit._free_gaps is not None)


def is_large(panel: Panel) -> bool:
    """Whether the placebos take far longer than compiling does."""
    return panel.outcome.size >= _MANY_CELLS


@loops.program
def _errors_alone(method: Method, panel: Panel, key: PRNGKeyArray) -> Errors:
    """The compiler drops the work behind the method's own intervals."""
    return errors_of(method.fit(panel, key))


def precompile(method: Method, panel: Panel, allowed: np.ndarray) -> None:
    """Call every program of `calibrate_fit` but the method's own, so that they are compiled."""
    placebos, outcome = _placebos(method, panel, allowed), np.asarray(panel.outcome)
    _shown(panel, allowed, Placebo(*(field[0] for field in placebos)), _may_shuffle(method))
    path, count = outcome[:, 0], len(placebos.wanted)
    effect = Effect(*[Estimate(*[path] * 5)] * 4, Estimate(*[path[0]] * 5), path, path, path > 0)  # type: ignore
    errors = Errors(placebos.wanted, *[np.tile(path, (count, 1))] * 2, np.tile(outcome[0], (count, 1)))  # type: ignore
    _pool(_bare(panel), allowed, effect, placebos, errors, method.level, False)


def _bare(panel: Panel) -> Panel:
    """With no covariates, tables of one size share a program."""
    return with_arrays(panel, covariates={})


def _may_shuffle(method: Method) -> bool:
    return describe(method).uses_later_starters(method)


def _placebos(method: Method, panel: Panel, allowed: np.ndarray) -> Placebo:
    return jax.device_get(
        _plan(_bare(panel), allowed, placebo_count(None, method.level), _may_shuffle(method))
    )


@partial(loops.program, fast_compile=True, static_argnums=2)
def _plan(panel: Panel, allowed: Bool[Array, " unit"], count: int, may_shuffle: ArrayLike) -> Placebo:
    return design.plan(panel, allowed & untreated(panel), count, is_rollout(panel, allowed) & may_shuffle)


@partial(loops.program, fast_compile=True, static_argnums=3)
def _shown(panel: Panel, allowed: Array, placebo: Placebo, may_shuffle: bool) -> tuple[Panel, Array]:
    shown = design.altered(panel, placebo, may_shuffle)
    return shown, donors_left(allowed, panel, shown)


@partial(loops.program, fast_compile=True)
def _pool(
    panel: Panel,
    allowed: Array,
    effect: Effect,
    placebos: Placebo,
    errors: Errors,
    level: Number,
    shaped: Any,
) -> Calibration:
    return calibrate(panel, paths_of(effect, shaped), placebos, errors, allowed & untreated(panel), level)
