"""Why a fit failed. A bad fit sets a status and does not raise, so it cannot end a sweep."""

import enum
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

MIN_PRE_PERIOD = 3  # The fewest untreated outcomes that a unit is fitted to on its own.


class Status(enum.IntEnum):
    """The value of `fit.status`. Saved studies hold these numbers, so they never change.

    Example:
        >>> jc.Status(fit.status).message
        'The fit succeeded.'
    """

    OK = 0
    NOT_CONVERGED = 1
    NUMERICAL_FAILURE = 2
    INFINITE_VALUE = 3
    ALL_MISSING = 4
    NO_TREATED_UNIT = 5
    NO_CONTROL = 6
    CONSTANT_COVARIATE = 7
    COLLINEAR_COVARIATE = 8
    MISSING_COVARIATE = 9
    MISSING_TREATMENT = 10
    CONSTANT_OUTCOME = 11
    SHORT_PRE_PERIOD = 12
    NO_TREATED_OUTCOME = 13
    NONPOSITIVE_OUTCOME = 14
    NO_DONOR = 15
    EMPTY_DONOR = 16
    RANK_TOO_HIGH = 17
    NO_CONTROL_SELECTED = 18
    ASYMMETRIC_GRAPH = 19
    TOO_FEW_UNITS = 20
    PERFECT_FIT = 21
    INVALID_SETTING = 22
    INVALID_WEIGHT = 23
    UNEQUAL_TREATMENT_TIMES = 24
    TOO_FEW_PLACEBOS = 25
    WRONG_GRAPH_SIZE = 26
    TOO_MANY_TREATED = 27
    TOO_FEW_DONORS = 28
    TOO_FEW_TREATED = 29
    TOO_FEW_CLUSTERS = 30
    NO_COMPARISON = 31
    DISCONNECTED = 32
    MISSING_PREDICTOR = 33
    INVALID_COUNT = 34
    INVALID_WEIGHT_OR_CLUSTER = 35

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """`Status(fit.status)`: an array has no hash to be looked up by."""
        return None if type(value) is int or not hasattr(value, "__index__") else cls(operator.index(value))

    @property
    def about(self) -> str | None:
        """What `fit.culprit` counts: "covariate" (in sorted order), "unit", "time", or nothing."""
        return _MESSAGES[self][0]

    @property
    def message(self) -> str:
        """The cause and a remedy."""
        return self.describe()

    def describe(self, name: str | None = None) -> str:
        """The message, naming the covariate, unit or time at fault.

        Args:
            name: Its name, if known.

        Returns:
            The cause and a remedy.

        Example:
            >>> jc.Status.EMPTY_DONOR.describe("Bath")
            "Unit 'Bath' is a donor with no observed outcome. Remove it from the data."
        """
        subject = f"a {self.about}" if name is None else f"{self.about} {name!r}"
        text = _MESSAGES[self][1].format(subject)
        return text[0].upper() + text[1:]


_MESSAGES: dict[Status, tuple[str | None, str]] = {
    Status.OK: (None, "The fit succeeded."),
    Status.NOT_CONVERGED: (None, "The optimiser did not converge. Try more starts or a simpler model."),
    Status.NUMERICAL_FAILURE: (
        None,
        "The fit gave values that are not finite. Use float64, remove extreme values or simplify the model.",
    ),
    Status.INFINITE_VALUE: (
        "unit",
        "{} has an infinite outcome, treatment or covariate. Correct it, or mark the outcome missing (NaN).",
    ),
    Status.ALL_MISSING: (None, "Every outcome is missing. Check that the outcome column holds numbers."),
    Status.NO_TREATED_UNIT: (None, "No unit is ever treated. Check the treatment column or the start time."),
    Status.NO_CONTROL: (
        None,
        "There is no control unit and no pre-period to compare with. Add untreated units or earlier times.",
    ),
    Status.CONSTANT_COVARIATE: (
        "covariate",
        "{} is constant over the data that would estimate its coefficient. Remove it.",
    ),
    Status.COLLINEAR_COVARIATE: (
        "covariate",
        "{} is collinear: it is a linear combination of the model's other terms. Remove it or one of them.",
    ),
    Status.MISSING_COVARIATE: ("covariate", "{} has a missing value. Fill it in or remove the covariate."),
    Status.MISSING_TREATMENT: (
        "unit",
        "{} has a missing treatment. Use 0 where a unit is untreated, and 1 or the dose elsewhere.",
    ),
    Status.CONSTANT_OUTCOME: (
        "unit",
        "The outcome of {} is constant, so its noise cannot be estimated. Check the outcome column.",
    ),
    Status.SHORT_PRE_PERIOD: (
        "unit",
        "The pre-period of {} is too short for this model. Add earlier data or simplify the model.",
    ),
    Status.NO_TREATED_OUTCOME: (
        None,
        "Every outcome under treatment is missing. Add them, or check the treatment times.",
    ),
    Status.NONPOSITIVE_OUTCOME: (
        "unit",
        "{} has a zero or negative outcome, which has no logarithm or ratio. Use the original scale.",
    ),
    Status.NO_DONOR: (
        None,
        "There is no donor: every unit is treated or excluded. Add never-treated units. If the starts "
        "differ, the default method can use the units that are not yet treated.",
    ),
    Status.EMPTY_DONOR: ("unit", "{} is a donor with no observed outcome. Remove it from the data."),
    Status.RANK_TOO_HIGH: (
        None,
        "The rank is above what the donors and the pre-period allow. Lower it, or leave it to be chosen.",
    ),
    Status.NO_CONTROL_SELECTED: (
        "unit",
        "Selection eliminated every control of {}. Give it other controls, leave it out, "
        "or set require_controls=False to rely on its trend alone.",
    ),
    Status.ASYMMETRIC_GRAPH: (
        "unit",
        "The graph is asymmetric at {}. Make graph[i, j] equal graph[j, i] for every pair.",
    ),
    Status.TOO_FEW_UNITS: (
        "time",
        "Too few units are observed at {} to fit the model. Add units or remove covariates.",
    ),
    Status.PERFECT_FIT: (
        None,
        "The model fits the outcome exactly, so there is no noise to base an interval on. "
        "Remove covariates that are computed from the outcome.",
    ),
    Status.INVALID_SETTING: (
        None,
        "A setting of the method is out of range. Check the level, ranks, penalties and priors.",
    ),
    Status.INVALID_WEIGHT: ("unit", "{} has a weight that is not positive. Give every observation one."),
    Status.UNEQUAL_TREATMENT_TIMES: (
        "unit",
        "{} is treated at other times than the other treated units. Fit each group of units on its own.",
    ),
    Status.WRONG_GRAPH_SIZE: (
        None,
        "The number of treated units does not match the graph, the pools or max_treated. "
        "Give the graph a row for each treated unit, or for each unit.",
    ),
    Status.TOO_MANY_TREATED: (None, "More units are treated than max_treated allows. Raise it."),
    Status.TOO_FEW_DONORS: (
        None,
        "Placebo errors need more never-treated units than treated ones. Add some or, with several treated "
        'units, set errors="bootstrap".',
    ),
    Status.TOO_FEW_TREATED: (
        None,
        'The bootstrap and the jackknife need two treated units or more. Set errors="placebo".',
    ),
    Status.TOO_FEW_CLUSTERS: (
        None,
        "The controls are one unit or one cluster, so their noise cannot be estimated. Add controls, or "
        "cluster more finely.",
    ),
    Status.NO_COMPARISON: (
        None,
        "No treated unit has a control that is observed both before its start and under its treatment. Add "
        'never-treated units. Only where starts differ can controls="not-yet" do without them.',
    ),
    Status.MISSING_PREDICTOR: (
        "unit",
        "{} has no value of a predictor in its window. Fill one in, widen the window or leave the unit out.",
    ),
    Status.INVALID_COUNT: (
        "time",
        "The count at {} is negative, fractional or above its trials, or has no positive exposure. Correct "
        "it, or choose another family.",
    ),
    Status.INVALID_WEIGHT_OR_CLUSTER: (
        "unit",
        "{} has no cluster, or a weight that is not a positive number. Correct it, or remove the unit.",
    ),
    Status.DISCONNECTED: (
        None,
        "The untreated outcomes fall into groups that share no unit and no time. Fit each group on its own.",
    ),
    Status.TOO_FEW_PLACEBOS: (
        None,
        "The data allow too few placebos for this level. Add controls or history, or lower the level.",
    ),
}


class Fault(NamedTuple):
    """A status and the index of what it is about, or -1."""

    status: Int[Array, ""]
    culprit: Int[Array, ""]


def fault(status: Status, flags: ArrayLike) -> Fault:
    """A status that is set only if a condition holds, which may be traced.

    Args:
        status: What would be wrong.
        flags: Whether it is. A vector, one for each covariate, unit or time, also names the first at fault.

    Returns:
        The status or OK, and the index of the culprit or -1: the first two fields of a `Fit`.

    Example:
        >>> [int(x) for x in jc.extend.fault(jc.Status.EMPTY_DONOR, jnp.array([False, True]))]
        [16, 1]
    """
    flags = jnp.asarray(flags)
    culprit = jnp.where(flags.any(), jnp.argmax(flags), -1) if flags.ndim and flags.size else -1
    return Fault(jnp.where(flags.any(), int(status), 0).astype(jnp.int32), jnp.asarray(culprit, jnp.int32))


def first_fault(*faults: Fault) -> Fault:
    """Combine the results of `fault`.

    Args:
        faults: The most telling first.

    Returns:
        The first that is not OK, if any.

    Example:
        >>> found = [jc.extend.fault(jc.Status.NO_DONOR, False), jc.extend.fault(jc.Status.PERFECT_FIT, True)]
        >>> jc.Status(jc.extend.first_fault(*found).status).name
        'PERFECT_FIT'
    """
    statuses, culprits = (jnp.stack(values) for values in zip(*faults, strict=True))
    first = jnp.argmax(statuses != 0)
    return Fault(statuses[first], culprits[first])
