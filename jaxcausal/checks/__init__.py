"""Can the estimate be believed, and could an effect be found? Each check works with any method.

Those that refit take `executor` and `progress`, as `fit_many` does.
"""

from jaxcausal.checks.comparison import Comparison, compare
from jaxcausal.checks.design import Power, power
from jaxcausal.checks.inversion import Conformal, conformal
from jaxcausal.checks.space import LeaveOneOut, SpacePlacebos, leave_one_out, placebo_in_space
from jaxcausal.checks.time import TimePlacebos, placebo_in_time

__all__ = [
    "Comparison",
    "Conformal",
    "LeaveOneOut",
    "Power",
    "SpacePlacebos",
    "TimePlacebos",
    "compare",
    "conformal",
    "leave_one_out",
    "placebo_in_space",
    "placebo_in_time",
    "power",
]
