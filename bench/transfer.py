"""Causal Transfer's speed and memory on Model 1 (300 times, 20 units), beside its peers."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcausal as jc
from bench import common
from bench.peers import transfer as peers
from jaxcausal.batching import core_count, map_batch, thread_count

KEY = jax.random.key(0)
TERMS = (["x_pre", "z"], ["x_pre", "g"])


def _panels(count, **options):
    return jax.jit(jax.vmap(lambda key: jc.simulate.causal_transfer(key, **options).panel))(
        jax.random.split(KEY, count)
    )


def fits():
    panels, shared = _panels(256), 16
    outcomes, designs = (x[:shared] for x in peers.arrays(panels))
    with common.peer_pool() as pool:
        list(pool.map(peers.statsmodels_fit, outcomes[: core_count()], designs))
        seconds, maxima = common.timed(lambda: list(pool.map(peers.statsmodels_fit, outcomes, designs)))
    rate = shared / seconds
    rows = [["statsmodels, the maximum alone", rate, 1.0, "", ""]]
    for inference in ("mle", "laplace"):
        method = jc.CausalTransfer(*TERMS, inference=inference)
        first, _ = common.timed(lambda method=method: jc.fit_many(method, panels, KEY))
        seconds, found = common.warm(lambda method=method: jc.fit_many(method, panels, KEY), 1)
        shortfall = float(np.max(np.array(maxima) - found.log_likelihood[:shared]))
        rows.append(
            [f"`fit_many`, {inference}", 256 / seconds, 256 / seconds / rate, shortfall, first - seconds]
        )
    common.print_table(["", "fits a second", "ratio", "worst log-likelihood shortfall", "compile s"], rows)


def _ours(likelihood, vectors):
    return jax.lax.map(lambda vector: likelihood(peers.as_params(vector)), vectors, batch_size=32)


def _in_turn(function):
    return lambda data, vectors: jax.lax.map(lambda vector: function(*data, vector), vectors)


def _vmapped(function):
    return lambda data, vectors: jax.vmap(lambda vector: function(*data, vector))(vectors)


def likelihoods():
    panel = jax.tree.map(lambda x: x[0], _panels(1))
    data = peers.arrays(panel)
    vectors = peers.START + peers.SCALE * np.random.default_rng(0).normal(size=(8192, 10))
    with common.peer_pool() as pool:
        parts = np.array_split(vectors[:400], core_count())
        repeated = [[x] * len(parts) for x in data]
        seconds, values = common.warm(lambda: list(pool.map(peers.statsmodels_likelihoods, *repeated, parts)))
    rows, exact = [["statsmodels", 400 / seconds, 0.0, 0.0]], np.concatenate(values)

    def measure(name, routes, shared, count):
        """Each by its better route. A peer is credited with every core even if it can use only some."""
        results = []
        for route in routes:
            batch = jnp.asarray(vectors[:count].reshape(16, -1, 10))
            first, _ = common.timed(lambda route=route, batch=batch: map_batch(route, shared, batch))
            seconds, values = common.warm(lambda route=route, batch=batch: map_batch(route, shared, batch), 2)
            # A vague and a flat prior differ by a constant.
            error = np.ptp(np.ravel(values)[:256] - exact[:256])
            credit = core_count() / thread_count(route, shared, batch)
            results.append([name, credit * count / seconds, float(error), first - seconds])
        rows.append(max(results, key=lambda row: row[1]))

    for name, function in (("dynamax", peers.dynamax_likelihood), ("cuthbert", peers.cuthbert_likelihood)):
        measure(name, [_in_turn(function), _vmapped(function)], data, 256)
    best = max(row[1] for row in rows)
    measure("`method.likelihood(panel)`", [_ours], jc.CausalTransfer(*TERMS).likelihood(panel), 8192)
    rows = [[name, f"{rate:,.0f}", rate / best, *rest] for name, rate, *rest in rows]
    common.print_table(
        ["", "evaluations a second", "ratio to the best peer", "disagreement", "compile s"], rows
    )


def one_fit(times, units, inference):
    """Seconds for a first and a second fit."""
    panel = jax.jit(lambda: jc.simulate.causal_transfer(KEY, times=times, units=units).panel)()
    method = jc.CausalTransfer(*TERMS, inference=inference)
    (first, _), (second, ok) = (common.timed(lambda: method.fit(panel, KEY).ok) for _ in range(2))
    assert ok
    return first, second


def _sizes(sizes):
    rows = []
    for times, units, inference in sizes:
        seconds, peak = common.in_fresh_process("bench.transfer", "one_fit", times, units, inference)
        rows.append([times, units, inference, *seconds, peak])
    common.print_table(["times", "units", "inference", "first fit s", "warm s", "peak GB"], rows)


def first_fit():
    _sizes([(300, 20, "mle"), (300, 20, "laplace")])


def growth():
    _sizes([(3000, 20, "laplace"), (300, 2000, "laplace"), (3000, 2000, "laplace")])


def unit_states():
    rows = []
    for treated, units in ((4, 20), (4, 200), (16, 200)):
        panel = jax.tree.map(lambda x: x[0], _panels(1, times=50, pre_period=50, units=units))
        keep = jnp.cumsum(panel.treated[-1]) <= treated
        panel = jc.Panel(panel.outcome, panel.treatment * keep, panel.covariates)
        likelihood = jc.CausalTransfer(["z"], unit_states=True, max_treated=treated).likelihood(panel)
        params = {
            "noise_sd": jnp.full(units, 0.1),
            "baseline_sd": jnp.full(2, 0.01),
            "effect_sd": jnp.full(1, 0.01),
            "persistence": jnp.ones(1),
        }
        gradient = jax.jit(jax.grad(lambda params, function: function(params)))
        rows.append(
            [treated, units, 1e3 * common.warm(lambda f=gradient, p=params, x=likelihood: f(p, x))[0]]
        )
    common.print_table(["treated", "units", "ms a gradient"], rows)


def nuts():
    """The least effective sample size over the parameters, per second, warm-up included."""
    import numpyro
    from numpyro import diagnostics, distributions, infer

    panel = jax.tree.map(lambda x: x[0], _panels(1))
    outcome, design = map(jnp.asarray, peers.arrays(panel))
    priors = {
        "noise_sd": distributions.HalfNormal(1.0),
        "baseline_sd": distributions.HalfNormal(0.1).expand([3]),
        "effect_sd": distributions.HalfNormal(0.1).expand([3]),
        "persistence": distributions.Uniform(0.0, 1.02).expand([3]),
    }

    def least_ess(draws):
        return float(min(diagnostics.effective_sample_size(np.asarray(x)).min() for x in draws.values()))

    method = jc.CausalTransfer(*TERMS, inference="nuts", priors=priors, chains=1, draws=300, warmup=200)
    (first, _), (seconds, fit) = (common.timed(lambda: method.fit(panel, KEY)) for _ in range(2))
    rows = [['`inference="nuts"`', least_ess(fit.posterior), seconds, first - seconds]]

    def model():
        vector = jnp.concatenate([jnp.ravel(numpyro.sample(name, prior)) for name, prior in priors.items()])
        numpyro.factor("likelihood", peers.dynamax_likelihood(outcome, design, vector))

    def run(key):
        kernel = infer.NUTS(model, init_strategy=infer.init_to_value(values=fit.params))
        sampler = infer.MCMC(kernel, num_warmup=200, num_samples=300, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples(group_by_chain=True)

    compile_seconds, compiled = common.timed(lambda: jax.jit(run).lower(KEY).compile())
    seconds, draws = common.timed(lambda: compiled(KEY))
    rows.append(["NumPyro over dynamax", least_ess(draws), seconds, compile_seconds])
    rows = [[*row, row[1] / row[2] / (rows[1][1] / rows[1][2])] for row in rows]
    common.print_table(["", "least ESS", "seconds", "compile s", "ratio of ESS a second"], rows)


if __name__ == "__main__":
    common.main(fits, likelihoods, first_fit, growth, unit_states, nuts)
