"""A method of your own, a difference in differences. The data come from the package `causaldata`."""

from functools import partial

import jax
import jax.numpy as jnp
from causaldata import texas

import jaxcausal as jc
from jaxcausal import extend


class Differences(jc.Method):
    level: float = 0.95

    def _fit(self, panel, key):
        treated, active = panel.treated.any(axis=0), panel.treated.any(axis=1)
        ours, theirs = (jnp.nanmean(panel.outcome, axis=1, where=units) for units in (treated, ~treated))
        before = jnp.where(jnp.cumsum(active) == 0, ours - theirs, jnp.nan)
        shift, noise, n = jnp.nanmean(before), jnp.nanvar(before, ddof=1), jnp.isfinite(before).sum()
        k = jnp.cumsum(active & jnp.isfinite(ours - theirs), dtype=ours.dtype)
        law = {"point_var": jnp.full_like(k, noise + noise / n), "cumulative_var": noise * (k + k**2 / n)}
        effect = extend.effect_from_moments(ours, theirs + shift, active, **law, df=n - 1, level=self.level)
        found = extend.fault(jc.Status.NO_DONOR, treated.all())
        return jc.Fit(*found, {"shift": shift}, effect, extend.no_unit_effects(panel))


extend.register(Differences, name="differences", title="Difference in differences", needs_controls=True)

if __name__ == "__main__":
    columns = {"outcome": "bmprison", "time": "year", "unit": "state"}
    study = jc.analyze(texas.load_pandas().data, Differences(), **columns, treated="Texas", start=1993)
    print(study.summary(), study.placebo_in_space(), study.compare(["differences", "synth"]), sep="\n\n")
    null = partial(jc.simulate.robust_synth, units=20, times=50)
    runs = jc.sweep(lambda key: Differences().fit(null(key).panel, key).effect.overall, jax.random.key(0))
    print(runs.summary()[["value", "sd"]])
    study.save("differences.jaxcausal")
    jc.load("differences.jaxcausal").report("differences.html")
