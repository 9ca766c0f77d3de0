"""A batch for each method, and one of structural fits."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxcausal as jc

BATCH = 256
KEY = jax.random.key(0)


def overall(fit):
    return fit.effect.overall


class Job(NamedTuple):
    """`converging` picks results that need every loop of unknown length, so counting can skip the rest.

    Those lengths are the slowest of the first `counted` fits.
    """

    title: str
    method: Callable
    simulate: Callable
    converging: Callable = overall
    counted: int = BATCH

    def panels(self, count=BATCH):
        return jax.vmap(lambda key: self.simulate(key).panel)(jax.random.split(KEY, count))

    def program(self, result=overall):
        """A user's plain `vmap`. `fit_many` and `sweep` compile the same for each chunk."""
        method = self.method()
        return lambda panels: result(jax.vmap(method.fit)(panels, jax.random.split(KEY, len(panels.outcome))))

    def fit_all(self, panels):
        return jc.fit_many(self.method(), panels, KEY)


class StructuralJob:
    """A `Job` whose panels are single series of a level and a weekly season."""

    title, counted = "structural fit, 7 states, 1,100 times", BATCH

    @property
    def model(self):
        return jc.kernels.components.level(0.3) + jc.kernels.components.dummy_seasons(7, 0.05)

    def converging(self, fit):
        return fit.params

    def panels(self, count=BATCH):
        model = self.model.state_space(1.0, initial_sd=2.0)
        return jax.vmap(lambda key: jc.kernels.simulate(model, key, 1100)[1][:, 0])(
            jax.random.split(KEY, count)
        )

    def program(self, result=lambda fit: fit):
        return lambda series: result(jax.vmap(partial(jc.inference.fit_structural, self.model))(series))

    def fit_all(self, series):
        return jc.inference.fit_structural(self.model, series.T)


def _donors(times, units, start):
    return partial(jc.simulate.robust_synth, times=times, units=units, start=start)


def _spatial():
    graph = jnp.asarray(jc.simulate.spatial_impact(KEY).truth["graph"])
    return jc.SpatialImpact(graph=jax.device_get(graph), seasons=7, warmup=200, draws=500)


_TERMS = ["x_pre", "z"], ["x_pre", "g"]
_ORDERS = {"order": (1, 0, 1), "seasonal": (1, 0, 1, 7)}
_TRANSFER, _ARIMA, _PROP_99 = jc.simulate.causal_transfer, jc.simulate.causal_arima, _donors(31, 39, 19)

JOBS = {
    "auto": Job("Auto, 31 x 39", jc.Auto, _PROP_99, counted=32),
    "transfer": Job("Causal Transfer, Model 1", partial(jc.CausalTransfer, *_TERMS), _TRANSFER),
    "imputation": Job("Bayesian imputation, Model 1", partial(jc.BayesianImputation, *_TERMS), _TRANSFER),
    "arima": Job("C-ARIMA (1,0,1)(1,0,1)7", partial(jc.CausalArima, **_ORDERS), _ARIMA),
    "reg-arima": Job("regression with those errors", partial(jc.RegArima, **_ORDERS), _ARIMA),
    "impact": Job("CausalImpact, 200 x 11", jc.CausalImpact, _donors(200, 11, 140)),
    "synth": Job("robust synthetic control, 31 x 39", jc.RobustSynth, _PROP_99),
    "large-synth": Job("robust synthetic control, 2,000 x 100", jc.RobustSynth, _donors(2000, 100, 1600)),
    "classic-synth": Job("classic synthetic control, 31 x 39", jc.ClassicSynth, _PROP_99),
    "augmented-synth": Job(
        "augmented control, 31 x 39", partial(jc.AugmentedSynth, draws=38), _PROP_99, counted=32
    ),
    "sdid": Job("synthetic DiD, 31 x 39", partial(jc.SyntheticDiD, draws=38), _PROP_99, counted=32),
    "completion": Job(
        "matrix completion, 31 x 39", partial(jc.MatrixCompletion, draws=38), _PROP_99, counted=8
    ),
    "did": Job("staggered DiD, 31 x 39", jc.StaggeredDiD, _PROP_99),
    "spatial": Job(
        "spatial model, 700 sweeps",
        _spatial,
        jc.simulate.spatial_impact,
        lambda fit: fit.selection,
        counted=8,  # A CPU would take hours over them all.
    ),
    "structural": StructuralJob(),
}
