"""A fitted structural model, or a batch of them."""

import dataclasses
import importlib
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxcausal.core.estimate import Estimate, from_moments
from jaxcausal.core.method import check_count
from jaxcausal.core.status import Status
from jaxcausal.inference.mle import standard_errors_of
from jaxcausal.inference.nuts import StateSpaceSamples, fit_nuts
from jaxcausal.inference.parameters import Params, as_floats
from jaxcausal.inference.structural.forecasts import Future
from jaxcausal.inference.structural.likelihood import approximation
from jaxcausal.inference.structural.residuals import ResidualTest, residual_tests
from jaxcausal.inference.structural.signals import names_of, smooth
from jaxcausal.inference.structures import FREQUENCY, Structural
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.statespace.component import spans_of
from jaxcausal_kernels.statespace.decomposition import Decomposition
from jaxcausal_kernels.statespace.families import Binomial, StudentT, size_of
from jaxcausal_kernels.statespace.model import StateSpace

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Regressors = ArrayLike | Mapping[str, ArrayLike] | None


class StructuralFit(eqx.Module):
    """The result of `fit_structural`. Print it for a summary.

    For observations (time, series), whatever runs over time has the series last, and the rest has them first.
    The components, forecasts and paths take the parameters as known; `sample` does not.

    Attributes:
        params: Every parameter by name, fixed ones too.
        standard_errors: Of those estimated. Infinite for one that the data do not determine.
        params_cov: Of those estimated, in the order of `standard_errors`.
        log_likelihood, aic, bic: The criteria count each diffuse state as a parameter.
        status, evaluations: As for `maximize`.
        effective_draws: With `draws`, the importance sampler's effective sample size.

    Example:
        >>> walk.components["level"].value.shape, walk.forecast(8).lower.shape
        ((100,), (8,))
    """

    params: Params
    standard_errors: Params
    params_cov: Float[Array, "k k"]
    log_likelihood: Float[Array, ""]
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    status: Int[Array, ""]
    evaluations: Int[Array, ""]
    effective_draws: Float[Array, ""] | None
    _model: Structural
    _observations: Float[Array, " time"]
    _smoothed: Decomposition
    _level: Float[Array, ""]
    _signals: tuple[str, ...] = eqx.field(static=True)
    _shocks: tuple[str, ...] = eqx.field(static=True)
    _in_columns: bool = eqx.field(static=True, default=False)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the data could be fitted, and the search ended at a maximum."""
        return self.status == int(Status.OK)

    @property
    def components(self) -> dict[str, Estimate]:
        """What each part adds to the series, given all the data. A trend also gives "level" and "slope"."""
        return dict(zip(self._signals, self._over_time(_each(_signals, self)), strict=False))

    @property
    def signal(self) -> Estimate:
        """The sum of the parts, which also fills the gaps."""
        return self._over_time(_each(_signals, self)[-1])

    @property
    def coefficients(self) -> dict[str, Estimate]:
        """Those of each regression, at the last time."""
        return _each(_coefficients, self)

    @property
    def residuals(self) -> Float[Array, " time"]:
        """Standardised one-step errors. NaN in gaps, and where a diffuse state is first revealed."""
        return self._over_time(self._smoothed.residuals)

    @property
    def auxiliary_residuals(self) -> dict[str, Float[Array, " time"]]:
        """t-statistics for an outlier ("observation"), and for a break that arrives in each named part."""
        names = ("observation", *self._shocks)
        return self._over_time({name: self._smoothed.auxiliary[..., i] for i, name in enumerate(names)})

    def diagnostics(self, lags: int | None = None) -> dict[str, ResidualTest]:
        """Test the residuals: Ljung-Box, Jarque-Bera, and the last third's variance over the first's.

        Args:
            lags: For the first. By default the root of the length, and at least 10.

        Returns:
            A `statistic` and a `p_value` for "autocorrelation", "normality" and "constant_variance".

        Example:
            >>> bool(walk.diagnostics()["normality"].p_value > 0.01)
            True
        """
        lags = max(math.isqrt(self._times), 10) if lags is None else check_count("lags", lags)
        return _each(_diagnostics, self, lags)

    def forecast(
        self,
        steps: int,
        *,
        cumulative: bool = False,
        regressors: Regressors = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Estimate:
        """Forecast the observations, noise included. For counts the bounds are whole numbers.

        Args:
            steps: How many times ahead.
            cumulative: Give their running sums instead, with the errors' correlation counted.
            regressors: Their future rows, by name if there are several regressions, unless the components
                had those already.
            exposure, trials: Their future values likewise. By default the last that is known goes on.

        Returns:
            An estimate for each step.

        Example:
            >>> bool(walk.forecast(8, cumulative=True).sd[-1] > walk.forecast(8).sd[-1])
            True
        """
        options = check_count("steps", steps), bool(cumulative)
        member = self, self._later_sizes(steps, exposure, trials)
        return self._over_time(_each(_forecast, member, *options, shared=_as_arrays(regressors)))

    def simulate(
        self,
        key: PRNGKeyArray,
        steps: int,
        draws: int = 1000,
        *,
        regressors: Regressors = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Float[Array, "draw step"]:
        """Draw paths of the future observations.

        Args:
            key: Fixes all random draws.
            steps, regressors, exposure, trials: As for `forecast`.
            draws: How many paths.

        Returns:
            The paths, (draw, step). They are NaN where the forecast's variance is infinite.

        Example:
            >>> walk.simulate(key, 8, 50).shape
            (50, 8)
        """
        counts = check_count("steps", steps), check_count("draws", draws)
        member = self, self._later_sizes(steps, exposure, trials), jax.random.split(key, self.status.shape)
        paths = _each(_simulate, member, *counts, shared=_as_arrays(regressors))
        return jnp.moveaxis(paths, -3, -1) if self._in_columns else paths

    def update(
        self,
        new: ArrayLike,
        *,
        regressors: Regressors = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> "StructuralFit":
        """Take in further observations, with the same parameters.

        Args:
            new: Those that follow the last, shaped as the first were.
            regressors, exposure, trials: Their rows, as for `forecast`.

        Returns:
            The fit to all the observations.

        Example:
            >>> walk.update(y[:5, 0]).residuals.shape
            (105,)
        """
        given = jnp.atleast_1d(jnp.asarray(as_floats(new), self._observations.dtype))
        rows = given.mT if self._in_columns and given.ndim > 1 else given
        if rows.shape[:-1] != self.status.shape:
            shape = self._over_time(self._observations).shape
            raise ValueError(
                f"new has shape {given.shape}, which does not continue observations of shape {shape}."
            )
        member = self, self._later_sizes(rows.shape[-1], exposure, trials), rows
        return _each(_update, member, shared=_as_arrays(regressors))

    def build(self, params: Mapping[str, Array]) -> StateSpace:
        """The model at other parameters, as `fit_nuts` and `fit_mle` take it.

        Args:
            params: Any of them. The rest keep their values.

        Returns:
            The model.

        Example:
            >>> walk.build({"level_sd": 2.0}).state_cov.tolist()
            [[4.0]]
        """
        self._require_one("build")
        return self._model.state_space(params, self._times)

    def sample(
        self, key: PRNGKeyArray, priors: Mapping[str, "Distribution"] | None = None, **options: Any
    ) -> StateSpaceSamples:
        """Sample the estimated parameters with `fit_nuts`, starting from the fit.

        Args:
            key: Fixes all random draws.
            priors: For any of them. By default a standard deviation is half normal, with a scale of ten times
                its estimate or its error; coefficients are normal with s.d. 2; and the rest are uniform.
            options: Those of `fit_nuts`.

        Returns:
            The draws and their diagnostics.

        Example:
            >>> jax.eval_shape(lambda: walk.sample(key, draws=50)).posterior["level_sd"].shape
            (4, 50)
        """
        from numpyro.distributions import HalfNormal, Normal, Uniform

        self._require_one("sample")
        start = {name: self.params[name] for name in self._model.estimated}
        scale = {
            name: jnp.where(jnp.isfinite(x), x, jnp.abs(start[name]) + 0.1)
            for name, x in self.standard_errors.items()
        }
        weak: dict[str, Distribution] = {}
        for name, kind in self._model.kinds().items():
            if kind.constraint in ("nonnegative", "positive"):
                weak[name] = HalfNormal(10 * jnp.maximum(start[name], scale[name]))
            elif kind is FREQUENCY:
                weak[name] = Uniform(2, jnp.maximum(self._times, 2 * start[name]))
            else:
                weak[name] = Normal(0, 2) if start[name].ndim else Uniform(*kind.constraint)
        options.setdefault("scale", scale)
        if (family := self._model.family) is not None:
            size = "trials" if isinstance(family, Binomial) else "exposure"
            options |= {"family": family._with_params(self.params)}
            options |= {} if isinstance(family, StudentT) else {size: self._model.sizes(self._times)}
        return fit_nuts(
            self.build,
            start,
            self._observations,
            weak | dict(priors or {}),
            key,
            **options,
        )

    def summary(self) -> str:
        """The parameters, criteria, tests and largest auxiliary residuals; for a batch, their spread.

        Returns:
            Text to print.

        Example:
            >>> walk.summary().splitlines()[0]
            'Structural model: level + noise'
        """
        return _presenter().summary(self)

    def plot(self) -> Any:
        """Draw the series, each component with its interval, and the residuals. It needs matplotlib.

        Returns:
            The figure.

        Example:
            >>> len(walk.plot().axes)
            3
        """
        self._require_one("plot")
        return _presenter().plot(self)

    def __repr__(self) -> str:
        is_concrete = isinstance(self.status, jax.Array | np.ndarray) and not loops.has_tracer(self)
        return self.summary() if is_concrete else eqx.tree_pformat(self)

    @property
    def _times(self) -> int:
        return self._observations.shape[-1]

    def _later_sizes(self, steps: int, exposure: ArrayLike | None, trials: ArrayLike | None) -> Array | None:
        if exposure is None and trials is None:
            return None
        if self._model.family is None:
            raise ValueError("exposure and trials need a fit with a family.")
        sizes = sizes_for(
            (steps, *self.status.shape[-1:] * self._in_columns), size_of(self._model.family, exposure, trials)
        )
        return jnp.broadcast_to(sizes, (*self.status.shape, sizes.shape[-1]))

    def _over_time(self, values: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.mT, values) if self._in_columns else values

    def _require_one(self, what: str) -> None:
        if self.status.ndim:
            raise ValueError(
                f"{what} takes the fit of one series. Fit that series alone, with shape (time,)."
            )


def _presenter() -> Any:
    """By name, since the array layer knows no tables or plots."""
    return importlib.import_module("jaxcausal.report.structural")


def _as_arrays(regressors: Regressors) -> PyTree:
    if isinstance(regressors, Mapping):
        return {name: as_floats(rows) for name, rows in regressors.items()}
    return None if regressors is None else as_floats(regressors)


def sizes_for(shape: tuple[int, ...], given: ArrayLike | None) -> Float[Array, "*series #time"]:
    """Exposures or trials for observations of this shape, with time last."""
    sizes = as_floats(1.0 if given is None else given)
    if sizes.ndim and (len(sizes) < shape[0] or sizes.shape[1:] not in ((), shape[1:])):
        raise ValueError(f"exposure and trials must cover the shape {shape}; got {sizes.shape}.")
    sizes = jnp.atleast_1d(sizes).T
    return jnp.broadcast_to(sizes, (*shape[1:], sizes.shape[-1]))


def described(
    model: Structural, series: Array, cov: Array, status: Array, evaluations: Array, level: Array
) -> StructuralFit:
    """The fit of a model at its own values."""
    found, (signals, shocks) = (
        approximation(model, series, {}),
        names_of(model, model.component({}, len(series))),
    )
    smoothed = smooth(model, found.model, found.observations[:, 0])
    value = smoothed.log_likelihood if model.family is None else found.log_likelihood
    count = (smoothed.determined + len(cov)).astype(series.dtype)
    errors = (
        standard_errors_of(cov, {name: model.values[name] for name in model.estimated}) if len(cov) else {}
    )
    aic, bic = (
        weight * count - 2 * value for weight in (2, jnp.log((~jnp.isnan(series)).sum(dtype=series.dtype)))
    )
    status = jnp.where(jnp.isfinite(value), status, int(Status.NUMERICAL_FAILURE))
    if model.family is not None:
        status = jnp.where(model.observed({}, series).is_refused().any(), int(Status.INVALID_COUNT), status)
    return StructuralFit(
        model.values,
        errors,
        cov,
        value,
        aic,
        bic,
        status,
        evaluations,
        found.effective_draws,
        model,
        series,
        smoothed,
        level,
        signals,
        tuple(shocks),
    )


def _each(function: Callable[..., PyTree], members: PyTree, *static: PyTree, shared: PyTree = None) -> PyTree:
    """`function(member, shared, *static)` for each member of a batch, or for the only one."""
    return _mapped(function, static, members, shared)


@partial(loops.program, static_argnums=(0, 1))
@precise
def _mapped(
    function: Callable[..., PyTree], static: tuple[PyTree, ...], members: PyTree, shared: PyTree
) -> PyTree:
    def mapped(member: PyTree) -> PyTree:
        fit = member if isinstance(member, StructuralFit) else member[0]
        return jax.vmap(mapped)(member) if fit.status.ndim else function(member, shared, *static)

    return mapped(members)


def _signals(fit: StructuralFit, _: None) -> list[Estimate]:
    found = from_moments(fit._smoothed.mean, fit._smoothed.var, fit._level)
    return [jax.tree.map(lambda leaf, i=i: leaf[:, i], found) for i in range(found.value.shape[1])]


def _coefficients(fit: StructuralFit, _: None) -> dict[str, Estimate]:
    end, component = fit._smoothed.end, fit._model.component({}, fit._times)
    # The state after the last time has had one more shock.
    var = jnp.diagonal(end.wide_cov()) - jnp.atleast_2d(component.state_var)[-1]
    spans = {x.name: spans_of(component)[x.name] for x in fit._model.terms if "regressors" in x.by_time}
    return {name: from_moments(end.mean[span], var[span], fit._level) for name, span in spans.items()}


def _diagnostics(fit: StructuralFit, _: None, lags: int) -> dict[str, ResidualTest]:
    return residual_tests(fit._smoothed.residuals, lags, len(fit.params_cov))


def _continued(fit: StructuralFit, regressors: Regressors, size: Array | None) -> Structural:
    return fit._model.with_regressors(regressors, fit._times).with_sizes(size, fit._times)


def _future(fit: StructuralFit, regressors: Regressors, size: Array | None, steps: int) -> Future:
    return Future(_continued(fit, regressors, size), fit._smoothed.end, fit._times, steps)


def _forecast(
    member: tuple[StructuralFit, PyTree], regressors: Regressors, steps: int, cumulative: bool
) -> Estimate:
    fit, size = member
    return _future(fit, regressors, size, steps).estimate(cumulative, fit._level)


def _simulate(
    member: tuple[StructuralFit, PyTree, Array], regressors: Regressors, steps: int, draws: int
) -> Array:
    fit, size, key = member
    return _future(fit, regressors, size, steps).paths(key, draws)


def _update(member: tuple[StructuralFit, PyTree, Array], regressors: Regressors) -> StructuralFit:
    fit, size, new = member
    model, series = _continued(fit, regressors, size), jnp.concatenate([fit._observations, new])
    longer = described(model, series, fit.params_cov, fit.status, fit.evaluations, fit._level)
    return dataclasses.replace(longer, _in_columns=fit._in_columns)
