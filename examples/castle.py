"""What did castle-doctrine laws do to homicide? Data: Cheng and Hoekstra (2013), through `causaldata`.

Fifty states over eleven years; 21 of them widened the right to use lethal force, in different years.
"""

import math
import sys
from pathlib import Path

from causaldata import castle

import jaxcausal as jc

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
states = castle.load_pandas().data

# Each state is compared with states of a like homicide rate before any law. States keep their quirks from
# year to year, so the intervals come from resampling whole states.
method = jc.CausalTransfer(estimand="att", pre_period=3, inference="bootstrap")
study = jc.analyze(states, method, outcome="l_homicide", time="year", unit="sid", treatment="post")
print(study.summary())

# The outcome is a logarithm, so the summary's relative effect is not the change in homicide. This is.
overall = study.fit.effect.overall
change, low, high = (math.expm1(x) for x in (overall.value, overall.lower, overall.upper))
print(f"\nIn homicides that is {change:+.1%} (95% interval {low:+.1%} to {high:+.1%}).")

folder.mkdir(parents=True, exist_ok=True)
study.plot().savefig(folder / "castle.png", dpi=120)
print(f"\nThe plot is in {folder / 'castle.png'}")
