"""A TOML file that crosses simulators, methods and their grids."""

import dataclasses
import inspect
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from jaxcausal import simulate
from jaxcausal.core import registry
from jaxcausal.core.errors import DataError, listing
from jaxcausal.reading.options import MAX_SEED, whole_number
from jaxcausal.sweeps.scores import score

_SIMULATORS = {
    "transfer": simulate.causal_transfer,
    "arima": simulate.causal_arima,
    "synth": simulate.robust_synth,
    "spatial": simulate.spatial_impact,
}


@dataclasses.dataclass(frozen=True)
class Entry:
    """A `[[simulator]]` or a `[[method]]`."""

    kind: str
    label: str
    build: Callable[..., Any]
    options: dict[str, Any]
    grid: dict[str, list[Any]]

    def at(self, point: dict[str, Any], *arguments: Any) -> Any:
        return self.build(*arguments, **self.options, **{name: point[self.axis(name)] for name in self.grid})

    def axis(self, name: str) -> str:
        return f"{self.kind}.{name}"


@dataclasses.dataclass(frozen=True)
class Pair:
    simulator: Entry
    method: Entry

    @property
    def grid(self) -> dict[str, list[Any]]:
        return {
            x.axis(name): values for x in (self.simulator, self.method) for name, values in x.grid.items()
        }

    @property
    def method_axes(self) -> list[str]:
        """With these paired, every method and setting gets the same data."""
        return list(map(self.method.axis, self.method.grid))

    def check(self) -> None:
        """Trace one cell, so that a mistake in the last pair need not wait for the first to finish."""
        point = {name: values[0] for name, values in self.grid.items()}
        try:
            jax.eval_shape(lambda key: self(key, **point), jax.random.key(0))
        except (TypeError, ValueError) as error:
            raise DataError(
                f"Method {self.method.label!r} on simulator {self.simulator.label!r}: {error}"
            ) from error

    def __call__(self, key: PRNGKeyArray, **point: Any) -> dict[str, Array]:
        data_key, fit_key = jax.random.split(key)
        simulation, method = self.simulator.at(point, data_key), self.method.at(point)
        truth = simulation.truth.get(registry.describe(method).estimand_of(method), simulation.effect)
        return score(method.fit(simulation.panel, fit_key), truth)


@dataclasses.dataclass(frozen=True)
class Config:
    replications: int
    seed: int
    pairs: list[Pair]


def read_config(path: str) -> Config:
    """Call in the precision that the sweeps will run in."""
    try:
        config = tomllib.loads(Path(path).expanduser().read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise DataError(f"{path} is not valid TOML in UTF-8: {error}") from None
    if unknown := sorted(set(config) - {"replications", "seed", "simulator", "method"}):
        raise DataError(
            f"{path} has {listing(unknown)}, but takes only replications, seed, simulator and method."
        )
    replications = whole_number(f"replications in {path}", config.get("replications", 1000))
    seed = whole_number(f"seed in {path}", config.get("seed", 0), 0, MAX_SEED)
    config.setdefault("method", {"name": registry.DEFAULT})
    methods = list(_entries(config, "method", registry.names(), registry.method_class))
    pairs = [
        Pair(simulator, method)
        for simulator in _entries(config, "simulator", list(_SIMULATORS), _SIMULATORS.__getitem__)
        for method in methods
    ]
    for pair in pairs:
        pair.check()
    return Config(replications, seed, pairs)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _entries(
    config: dict[str, Any], kind: str, known: list[str], find: Callable[[str], Any]
) -> Iterator[Entry]:
    tables, labels = config.get(kind), set()
    tables = [tables] if isinstance(tables, dict) else tables
    if not tables or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise DataError(
            f"The file needs at least one [[{kind}]] table, with a name out of {listing(known, 20)}."
        )
    for number, table in enumerate(tables, 1):
        options = dict(table)
        name, grid = options.pop("name", None), options.pop("grid", {})
        if not isinstance(name, str) or name not in known:
            raise DataError(f"[[{kind}]] {number} needs a name out of {listing(known, 20)}; got {name!r}.")
        label = str(options.pop("label", name if name not in labels else f"{name}-{number}"))
        if label in labels:
            raise DataError(f"Two [[{kind}]] tables have the label {label!r}. Give one of them another.")
        labels.add(label)
        if not isinstance(grid, dict) or not all(
            isinstance(values, list) and values for values in grid.values()
        ):
            raise DataError(
                f"The grid of {kind} {label!r} must give lists, as in grid = {{ noise = [0.1, 0.2] }}."
            )
        build = find(name)
        signature = inspect.signature(build.__init__ if inspect.isclass(build) else build)
        accepted = [option for option in signature.parameters if option not in ("self", "key")]
        for option in (*options, *grid):
            if option not in accepted:
                raise DataError(
                    f"The {kind} {name!r} has no option {option!r}. It has: {', '.join(accepted)}."
                )
            if option in options and option in grid:
                raise DataError(f"The {kind} {label!r} gives {option!r} both a value and a grid. Keep one.")
        fixed = {option: _frozen(value) for option, value in options.items()}
        yield Entry(kind, label, build, fixed, {option: list(_frozen(x)) for option, x in grid.items()})
