"""Graphs over units, and the independent regions that they fall into. These need concrete values."""

import numpy as np
from jaxtyping import Bool, Float

Regions = tuple[tuple[int, ...], ...]

_EARTH_RADIUS_KM = 6371.0088
# Padding is worth it until it wastes about the time that compiling another size takes.
_PADDING_BUDGET = 10_000


def within_distance(
    points: Float[np.ndarray, "unit axis"], distance: float, metric: str
) -> Bool[np.ndarray, "unit unit"]:
    """Link the units that are at most `distance` apart."""
    if metric == "euclidean":
        return np.linalg.norm(points[:, None] - points, axis=-1) <= distance
    if np.abs(points[:, 0]).max() > 90:
        raise ValueError("A latitude lies beyond 90 degrees. Give coordinates as (latitude, longitude).")
    latitude, longitude = np.radians(points.T)
    across, along = (np.sin((angle[:, None] - angle) / 2) ** 2 for angle in (latitude, longitude))
    haversine = across + np.outer(np.cos(latitude), np.cos(latitude)) * along
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1))) <= distance


def connected_regions(graph: Bool[np.ndarray, "node node"]) -> Regions:
    """The nodes of each connected component, in order of their first."""
    linked = graph | graph.T
    placed = np.zeros(len(graph), bool)
    regions = []
    while not placed.all():
        members = reached = np.arange(len(graph)) == np.argmin(placed)
        while reached.any():
            reached = linked[reached].any(axis=0) & ~members
            members = members | reached
        placed |= members
        regions.append(tuple(np.flatnonzero(members).tolist()))
    return tuple(regions)


def batches_by_size(sizes: list[int]) -> list[list[int]]:
    """Group regions so that each group can be padded to its first and largest member."""
    order = sorted(range(len(sizes)), key=lambda region: -sizes[region])
    batches = [[order[0]]]
    for position, region in enumerate(order[1:], 1):
        size, largest = sizes[region], sizes[batches[-1][0]]
        waste = (len(order) - position) * (largest**3 - size**3)
        if 2 * size <= largest and waste > _PADDING_BUDGET:
            batches.append([])
        batches[-1].append(region)
    return batches
