"""What `Auto` costs, beside the robust control: `python -m bench.auto`."""

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from bench.real.experiments import recast

BATCH, KEY = 64, jax.random.key(0)


def measure(name):
    data, method = recast(BATCH, geos=20, before=140, after=20), getattr(jc, name)()
    panel, panels = jc.Panel(data.outcome[0], data.treatment[0]), jax.vmap(jc.Panel)(*data[:2])
    first, _ = common.timed(lambda: method.fit(panel, KEY))
    return first, 1e3 * common.warm(lambda: jc.fit_many(method, panels, KEY))[0] / BATCH


def speed():
    rows = [
        (name, *common.in_fresh_process("bench.auto", "measure", name)[0]) for name in ("Auto", "RobustSynth")
    ]
    common.print_table(("20 units x 160 times", "first call, s", "ms a fit in a batch"), rows)


def recast_floor():
    """The width that Recast's first scenario needs of an unbiased estimator that is told the trend."""
    data = recast(20_000)
    treated = data.outcome[:, :, data.treatment[0, -1] > 0][..., 0]
    common_part = data.outcome.mean(axis=(0, 2))
    relative = treated / common_part
    errors = (relative[:, 90:].mean(axis=1) - relative[:, :90].mean(axis=1)) * common_part[90:].mean()
    print(f"At 6% false positives: {2 * np.quantile(np.abs(errors), 0.94):,.0f}\n")


if __name__ == "__main__":
    common.main(speed, recast_floor)
