"""The robust synthetic control in NumPy. Worker processes import this, and so no JAX."""

import time

import numpy as np


def components(outcome, unit):
    """The donors' scores, and the penalties to try."""
    left, values, _ = np.linalg.svd(np.delete(outcome, unit, axis=1), full_matrices=False)
    return left * values, values[0] ** 2 * np.append(0, np.logspace(-8, -1, 19))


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


def grids(outcome, units, start):
    return [grid_by_stacks(outcome, unit, start) for unit in units]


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
