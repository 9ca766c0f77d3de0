"""The least-squares fit of an effect for each row plus one for each column, to some entries of a matrix."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels.linalg.basics import divide, invert_unit_lower, ldl, precise


@precise
def two_way_fit(
    values: Float[Array, "*batch row column"], seen: Bool[Array, "row column"]
) -> tuple[Float[Array, "*batch row column"], Bool[Array, ""]]:
    """The fitted values everywhere, and whether the entries link all rows and columns that have any.

    Eliminating the longer side leaves a graph Laplacian on the shorter one.
    """
    if seen.shape[0] > seen.shape[1]:
        fitted, connected = two_way_fit(values.mT, seen.T)
        return fitted.mT, connected
    marks, values = seen.astype(values.dtype), jnp.where(seen, values, 0)
    rows, columns = marks.sum(axis=1), marks.sum(axis=0)
    shares = divide(marks, columns, columns > 0)
    # The last term makes the rows' effects sum to zero.
    system = jnp.diag(rows) - shares @ marks.T + jnp.outer(rows, rows) / jnp.maximum(rows.sum(), 1)
    lower, pivots = ldl(system)
    inverse = invert_unit_lower(lower)
    totals = values.sum(axis=-1) - values.sum(axis=-2) @ shares.T
    row_effects = divide(totals @ inverse.T, pivots, pivots != 0) @ inverse
    column_effects = jnp.sum(shares * (values - row_effects[..., None]), axis=-2)
    return row_effects[..., None] + column_effects[..., None, :], ((pivots != 0) == (rows > 0)).all()
