"""The robust synthetic control in NumPy and pysyncon. Worker processes import this, and so no JAX."""

import time

import numpy as np


def components(outcome, unit):
    """The donors' scores, and the penalties to try."""
    left, values, _ = np.linalg.svd(np.delete(outcome, unit, axis=1), full_matrices=False)
    return left * values, values[0] ** 2 * np.append(0, np.logspace(-8, -1, 19))


def grid_by_loop(outcome, unit, start):
    """One SVD, and a solve for each rank, penalty and validation time."""
    (scores, penalties), target, first = components(outcome, unit), outcome[:, unit], (start + 1) // 2
    error = np.zeros((10, len(penalties)))
    for rank in range(1, 11):
        design, identity = scores[:, :rank], np.eye(rank)
        for t in range(first, start):
            gram, moment = design[:t].T @ design[:t], design[:t].T @ target[:t]
            for column, penalty in enumerate(penalties):
                weights = np.linalg.solve(gram + penalty * identity, moment)
                error[rank - 1, column] += (target[t] - design[t] @ weights) ** 2
    return error / (start - first)


def grid_by_stacks(outcome, unit, start):
    """One SVD, running Gram matrices, and one stacked solve a rank."""
    scores, penalties = components(outcome, unit)
    scores, target, first = scores[:start, :10], outcome[:start, unit], (start + 1) // 2
    grams = np.cumsum(scores[:, :, None] * scores[:, None], axis=0)[first - 1 : -1]
    moments = np.cumsum(scores * target[:, None], axis=0)[None, first - 1 : -1, :, None]
    error = []
    for rank in range(1, 11):
        systems = grams[:, :rank, :rank] + penalties[:, None, None, None] * np.eye(rank)
        weights = np.linalg.solve(systems, moments[:, :, :rank])[..., 0]
        error.append(np.mean((target[first:] - np.sum(weights * scores[first:, :rank], axis=2)) ** 2, axis=1))
    return np.array(error)


def grids(function, outcome, units, start):
    return [function(outcome, unit, start) for unit in units]


def numpy_fit(outcome, start, rank, ridge):
    """Algorithm 1 on the components' scores, which is quicker than forming the denoised matrix."""
    left, values, _ = np.linalg.svd(outcome[:, 1:], full_matrices=False)
    scores = left[:, :rank] * values[:rank]
    before = scores[:start]
    weights = np.linalg.solve(before.T @ before + ridge * np.eye(rank), before.T @ outcome[:start, 0])
    return np.mean(outcome[start:, 0] - scores[start:] @ weights)


def numpy_fits(outcomes, *settings):
    """Timed in the worker, so that sending the data costs the peer nothing."""
    begin = time.perf_counter()
    values = [numpy_fit(outcome, *settings) for outcome in outcomes]
    return time.perf_counter() - begin, values


def pysyncon_fits(outcomes, start, rank, ridge):
    """Only `fit` is timed, not the preparation of its data."""
    import pandas as pd
    from pysyncon import Dataprep, RobustSynth

    seconds, values = 0, []
    for outcome in outcomes:
        frame = pd.DataFrame(outcome).rename_axis(index="time", columns="unit").stack().rename("y")
        before, donors = range(start), list(range(1, outcome.shape[1]))
        data = Dataprep(frame.reset_index(), ["y"], "mean", "y", "unit", "time", 0, donors, before, before)
        model, begin = RobustSynth(), time.perf_counter()
        model.fit(data, lambda_=ridge, sv_count=rank)
        seconds += time.perf_counter() - begin
        # The weights lie in the span of the kept components, so the raw donors give the same prediction.
        values.append(np.mean(outcome[start:, 0] - outcome[start:, 1:] @ model.W))
    return seconds, values
