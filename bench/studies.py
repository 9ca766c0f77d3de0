"""Whole jobs from an empty cache: a simulation study, and `analyze(by=)`. It needs the repository's history.

On the newest JAX it rewrites their table in docs/validation/benchmarks.md.
"""

import json
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxcausal as jc
from bench import common, first
from bench.common import figure
from bench.peers import studies as peer
from bench.peers.transfer import arrays
from jaxcausal.core.workers import core_count

REPLICATIONS, PEERS_SHARE, SERIES = 10_000, 64, 500
METHOD = jc.CausalTransfer(["x_pre", "z"], ["x_pre", "g"])
HEADER = ("job", "peer", "s", "peer's s", "ratio", "run again: s", "peer's s", "ratio", "accuracy")


def _replicate(key):
    simulation = jc.simulate.causal_transfer(key)
    fit = METHOD.fit(simulation.panel, key)
    return jc.score(fit, simulation.effect) | {"maximum": fit.log_likelihood}


def whole_study():
    """The seconds of a first call and of a second, and the first replications' maxima."""

    def study():
        result = jc.sweep(_replicate, jax.random.key(0), REPLICATIONS)
        assert result.performance().query("measure == 'failures'")["value"].item() == 0
        return result.values["maximum"][:PEERS_SHARE].tolist()

    (seconds, maxima), (again, _) = common.timed(study), common.timed(study)
    return (seconds, again), maxima


def _row(job, against, ours, theirs, accuracy):
    pairs = (
        [figure(a, 3), figure(b, 3), f"**{figure(b / a, 3)}**"] for a, b in zip(ours, theirs, strict=True)
    )
    return [job, against, *(cell for pair in pairs for cell in pair), accuracy]


def _study_row():
    (seconds, maxima), _ = common.in_fresh_process("bench.studies", "whole_study")
    stream = jax.random.fold_in(jax.random.key(0), 0)
    panels = jax.vmap(lambda x: jc.simulate.causal_transfer(jax.random.fold_in(stream, x)).panel)(
        np.arange(PEERS_SHARE)
    )
    each, theirs = peer.joblib_fits(*arrays(panels), core_count())
    assert np.max(theirs - maxima) < 1e-4
    job = f"{REPLICATIONS:,} replications of Causal Transfer"
    return _row(job, "statsmodels in joblib", seconds, [each * REPLICATIONS] * 2, "log-likelihood no lower")


def _batch_row(stores, release, folder):
    def run(source, function):
        program = f"import json, runpy; run = runpy.run_path({peer.__file__!r})[{function!r}]\n"
        program += f"print(json.dumps(run({SERIES}, {stores})))"
        return json.loads(first.python(source, folder / f"{function}-{stores}", "-c", program)[1].stdout)

    (ours, effects), (theirs, earlier) = run(first.ROOT, "in_a_batch"), run(release, "in_a_loop")
    errors = [np.sqrt(np.mean(np.square(x))) for x in (effects, earlier)]
    job = f"`by=`, {SERIES} products" + f" in {stores} stores" * (stores > 1)
    return _row(job, "a loop in 0.3.0", ours, theirs, "RMSE {:.2f} against {:.2f}".format(*errors))


def main():
    with tempfile.TemporaryDirectory() as name:
        release = first.checked_out(Path(name))
        rows = [_study_row(), *(_batch_row(stores, release, Path(name)) for stores in (1, 10))]
    table = "\n".join(
        [f"{common.hardware()}.", "", *map(common.table_line, (HEADER, ["---"] * len(HEADER), *rows))]
    )
    print(table)
    if not common.IS_OLDEST_JAX:
        common.rewrite_table(first.ROOT / "docs/validation/benchmarks.md", table, "whole jobs")


if __name__ == "__main__":
    main()
