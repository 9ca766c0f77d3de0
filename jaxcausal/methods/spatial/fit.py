"""What `SpatialImpact` returns. A "test" axis counts the test units in the panel's column order."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.core.effect import Effect
from jaxcausal.core.method import Fit
from jaxcausal.core.types import Axes
from jaxcausal.inference.diagnostics import Diagnostics


class Selection(eqx.Module):
    """Which controls EMVS kept for each test unit, and its path over the spike variances.

    `candidates` says what fills each slot: a column of the panel or, from the number of units on, a
    covariate in sorted order; -1 marks an empty slot. `path` and `threshold` are standardised: a control is
    kept where its coefficient is at least the threshold in size. `chosen` is the position on the path with
    the highest `score`. A region shares its threshold, score and choice.
    """

    candidates: Int[Array, "test slot"]
    selected: Bool[Array, "test slot"]
    spike_variances: Float[Array, " grid"]
    path: Float[Array, "test grid slot"]
    threshold: Float[Array, "test grid"]
    score: Float[Array, "test grid"]
    chosen: Int[Array, " test"]

    _axes: ClassVar[Axes] = {"candidates": "_ slot", "selected": "_ slot", "path": "_ _ slot"}


class TrendTest(eqx.Module):
    """Has a unit's trend, summed over its treated times so far, moved? NaN where it is not treated.

    `increase` and `decrease` are the one-sided Kolmogorov-Smirnov distances between that sum's posterior
    given the data and given counterfactual data, and `threshold` is the paper's bar for either. The p-values
    rank the observed distance among those of the counterfactual sets; `p_value` is two-sided, and
    `significant`, the verdict, is `p_value < 1 - level`.
    """

    increase: Float[Array, "test time"]
    decrease: Float[Array, "test time"]
    threshold: Float[Array, "test time"]
    p_increase: Float[Array, "test time"]
    p_decrease: Float[Array, "test time"]
    p_value: Float[Array, "test time"]
    significant: Bool[Array, "test time"]


class SpatialFit(Fit):
    """`effect` is the mean over the treated units, and `by_unit` stacks an `Effect` for each test unit.

    `test_units` holds their columns in the panel, then -1 for places that the method had room for but did
    not need; numbers there are NaN. `region` numbers the independent regions.

    `posterior` holds draws of shape (chain, draw, test, ...) in the data's units, and `params` their means:
    `average_effect`, `noise_sd`, `level_sd`, `slope_sd`, `season_sd` (with seasons), `slope_mean` and
    `persistence` (with a stationary slope), `noise_precision`, and `coefficients` (one for each slot of
    `selection.candidates`). The last axis of `persistence` and `noise_precision` counts the members of the
    unit's region. `diagnostics` covers the average effects, standard deviations and slope means.
    """

    test_units: Int[Array, " test"]
    region: Int[Array, " test"]
    by_unit: Effect
    trend_test: TrendTest
    selection: Selection
    posterior: dict[str, Array]
    diagnostics: Diagnostics

    _axes: ClassVar[Axes] = {"by_unit": "_", "trend_test": "_ time"}
