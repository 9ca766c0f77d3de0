"""Units that were assigned together, and so are dealt to placebos together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float, Int


class Clusters(NamedTuple):
    """`numbers` gives each unit's cluster, or is None if each unit is its own.

    An array over clusters is as long as one over units, and the places that no cluster has are empty.
    """

    numbers: Int[Array, " unit"] | None = None

    @classmethod
    def of(cls, labels: Float[Array, " unit"] | None) -> "Clusters":
        if labels is None:
            return cls()
        labels = jax.lax.stop_gradient(labels)
        return cls(jnp.searchsorted(jnp.sort(labels), labels, method="sort"))

    def sum(self, values: Float[Array, "unit *rest"]) -> Float[Array, "unit *rest"]:
        return values if self.numbers is None else jax.ops.segment_sum(values, self.numbers, len(values))

    def any(self, flags: Bool[Array, "unit *rest"]) -> Bool[Array, "unit *rest"]:
        return flags if self.numbers is None else self.sum(flags.astype(jnp.int32)) > 0

    def count_with(self, flags: Bool[Array, "unit *rest"], dtype: DTypeLike) -> Float[Array, "*rest"]:
        """How many clusters have any of these."""
        return self.any(flags).sum(axis=0, dtype=dtype)

    def mean(self, values: Float[Array, " unit"], among: Bool[Array, " unit"]) -> Float[Array, " unit"]:
        return self.sum(jnp.where(among, values, 0)) / jnp.maximum(self.sum(among.astype(values.dtype)), 1)

    def to_units(self, values: Array) -> Array:
        """Each unit's cluster's entry on the last axis."""
        return values if self.numbers is None else values[..., self.numbers]

    def sources(
        self, dealt: Int[Array, "*deal unit"], takers: Bool[Array, " unit"], givers: Bool[Array, " unit"]
    ) -> Int[Array, "*deal unit"]:
        """The unit that each stands for, or -1, from the cluster that each cluster stands for.

        A cluster's `takers` are spread evenly over the other's `givers`.
        """
        if (numbers := self.numbers) is None:
            return dealt

        def lined_up(chosen: Array) -> tuple[Array, Array, Array]:
            sizes = self.sum(chosen.astype(jnp.int32))
            return jnp.argsort(jnp.where(chosen, numbers, len(chosen))), jnp.cumsum(sizes) - sizes, sizes

        (given, first, sizes), (taken, own_first, own_sizes) = lined_up(givers), lined_up(takers)
        rank, source = jnp.argsort(taken) - own_first[numbers], dealt[..., numbers]
        place = first[source] + rank * sizes[source] // jnp.maximum(own_sizes[numbers], 1)
        return jnp.where(takers & (source >= 0), given[place], -1)
