"""How often does a synthetic control find an effect where there was none? 10,000 placebo fits, as lanes.

    python examples/many_placebos.py [COUNT]

The data are homicide rates from 2000 to 2010 (Cheng and Hoekstra 2013), in the states that passed no
castle-doctrine law. Each placebo draws 16 of them and a false start, and calls the first state treated.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from causaldata import castle

import jaxcausal as jc

STATES = 16

count = int(sys.argv[1]) if sys.argv[1:] else 10_000
table = castle.load_pandas().data
untreated = table[table.groupby("sid")["post"].transform("max") == 0]
log_rates = jnp.log(untreated.pivot(index="year", columns="sid", values="homicide").to_numpy())


def placebo(key):
    state_key, start_key = jax.random.split(key)
    states = jax.random.choice(state_key, log_rates.shape[1], (STATES,), replace=False)
    after = jnp.arange(len(log_rates)) >= jax.random.randint(start_key, (), 6, 10)
    return jc.Panel(log_rates[:, states], after[:, None] & (jnp.arange(STATES) == 0))


draw_key, fit_key = jax.random.split(jax.random.key(0))
panels = jax.vmap(placebo)(jax.random.split(draw_key, count))
# An accelerator takes this route unasked.
fits = jc.fit_many(jc.RobustSynth(), panels, fit_key, route="vmap")

effects = jax.tree.map(lambda leaf: np.asarray(leaf)[np.asarray(fits.ok)], fits.effect.overall)
print(f"{len(effects.value):,} of {count:,} placebos were fitted.")
print(f"The 95% interval excludes zero in {np.mean(effects.p_value < 0.05):.1%} of them.")
print(f"19 in 20 estimates lie within {np.quantile(np.abs(effects.value), 0.95):.2f} of zero, in logarithms.")
