"""What did castle-doctrine laws do to homicide? Data: Cheng and Hoekstra (2013), through `causaldata`.

Fifty states over eleven years; 21 of them widened the right to use lethal force, in different years.
"""

import sys
from pathlib import Path

from causaldata import castle

import jaxcausal as jc

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
states = castle.load_pandas().data

# With no method named it is Auto. The states that start together are compared with those that never do.
study = jc.analyze(states, outcome="homicide", log=True, time="year", unit="sid", treatment="post")
print(study.summary())

folder.mkdir(parents=True, exist_ok=True)
study.plot().savefig(folder / "castle.png", dpi=120)
study.report(folder / "castle.html")
print(f"\nThe plot is in {folder / 'castle.png'}, and a full report in {folder / 'castle.html'}")
