"""False starts of C-ARIMA on the paper's design, beside refits by statsforecast."""

import jax
import numpy as np

from bench.races import Race, Verdict, arima
from jaxcausal import checks

DURATION = 31


def false_starts(_):
    batch, count = arima.panels(1), 200
    panel = jax.tree.map(lambda leaf: leaf[0], batch)

    def ours(n):
        """The number of starts is a size, so fewer are asked for by leaving no room for the rest."""
        earliest = arima.START - DURATION - (n - 1) if n < count else arima.START // 2
        return checks.placebo_in_time(
            arima.GIVEN, panel, arima.KEY, starts=count, duration=DURATION, min_history=earliest
        )

    def theirs(pool):
        from bench.peers import arima as peer

        ((y, x),), starts = arima.peer_series(batch), ours(count).starts.tolist()
        tasks = [
            (y[: start + DURATION], x[: start + DURATION], start, arima.TRUE_TERMS, True) for start in starts
        ]
        seconds, *_, effects = arima.time_peer(pool, peer.fit, tasks)
        return seconds / count, effects

    def judge(placebos, effects):
        assert placebos.used.all()
        gap = np.nanmax(np.abs(placebos.effects.value - effects) / placebos.effects.sd)
        assert gap < 0.05, f"An effect is {gap:.2g} standard errors from the peer's."
        return Verdict(f"effects within {gap:.1g} s.d.")

    return Race("statsforecast, tuned", count, ours, theirs, judge)


RACES = {"C-ARIMA, false starts": false_starts}
