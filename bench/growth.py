"""How a fit's time grows with ten times the length, the units, the treated units and the starts."""

import sys

import jax
import numpy as np

import jaxcausal as jc
from bench import common
from jaxcausal.core import registry

# Times, units, treated units and starts. The starts grow from the case with more treated units.
BASE, TREATED = (60, 40, 2, 1), (60, 40, 20, 1)
CASES = {
    "length": (BASE, (600, 40, 2, 1)),
    "units": (BASE, (60, 400, 2, 1)),
    "treated": (BASE, TREATED),
    "starts": (TREATED, (60, 40, 20, 10)),
}
QUICK = {
    "arima": {"order": (1, 1, 1)},
    "reg-arima": {"order": (1, 1, 1)},
    "structural": {"trend": "level", "ar": 0},
    "impact": {"draws": 200},
    "imputation": {"draws": 100},
    "spatial": {"draws": 20, "warmup": 20, "chains": 1, "test_draws": 2, "counterfactuals": 2},
    **{name: {"draws": 20} for name in ("sdid", "augmented-synth", "completion")},
}


def panel(times, units, treated, starts):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(times, 2)).cumsum(axis=0) @ rng.normal(1, 0.3, (2, units))
    first = np.where(np.arange(units) < treated, 3 * times // 4 + np.arange(units) % starts, times)
    on = np.arange(times)[:, None] >= first
    return jc.Panel(100 + factors + rng.normal(size=(times, units)) + 2 * on, on)


def seconds(name, shape):
    """NaN if the method refuses such a panel."""
    options = QUICK.get(name, {})
    if name == "spatial":
        options = options | {"graph": np.eye(shape[2]), "require_controls": False}
    method, data = registry.method_class(name)(**options), panel(*shape)
    took, fit = common.warm(lambda: method.fit(data, jax.random.key(0)), 2)
    return took if fit.ok else np.nan


def main():
    jax.config.update("jax_enable_x64", True)
    header = ["method", "ms a fit", *CASES]
    print(common.hardware(), "", common.table_line(header), common.table_line(["---"] * 6), sep="\n")
    for name in sys.argv[1:] or registry.BUILT_IN:
        took = {shape: seconds(name, shape) for shape in {x for pair in CASES.values() for x in pair}}
        ratios = [took[large] / took[small] for small, large in CASES.values()]
        cells = ["refused" if np.isnan(x) else common.figure(x) for x in (1e3 * took[BASE], *ratios)]
        print(common.table_line([f"`{name}`", *cells]), flush=True)


if __name__ == "__main__":
    main()
