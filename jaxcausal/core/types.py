"""Types that the array layer's signatures share."""

from collections.abc import Callable, Mapping
from concurrent import futures
from typing import Protocol

from jaxtyping import Array, Float

Number = float | Float[Array, ""]  # An option that may be traced.
# The leading axes that padding lengthens, as `padding.trimmed` reads them; and those of a record, by field.
AxisNames = str | tuple[str, ...] | Mapping[str, str]
Axes = Mapping[str, AxisNames]


class DaskClient(Protocol):
    """What is used of `dask.distributed.Client`, which need not be installed."""

    submit: Callable[..., object]
    get_executor: Callable[..., futures.Executor]
