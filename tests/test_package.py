"""What users may rely on. After adding to it, run `python -m tests.test_package` to pin the addition."""

import argparse
import ast
import dataclasses
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.cli.program import build_parser
from jaxcausal.core.registry import BUILT_IN, method_class
from jaxcausal.report.checks.check import Check

ROOT = Path(__file__).parents[1]
PINNED = ROOT / "tests" / "public_surface.txt"


def parameters(name, function):
    """A line a parameter, so that adding one removes no line."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "" if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD) else f"{place}: "
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.name != "self":
            yield f"{name}({position}{parameter.name}{default})"


def describe(name, value):
    yield name
    if inspect.ismodule(value):
        own = [x for x, member in vars(value).items() if getattr(member, "__module__", "") == value.__name__]
        for member in getattr(value, "__all__", [x for x in own if not x.startswith("_")]):
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif value is jc.Status:
        yield from (f"{name}.{status.name}={status.value}" for status in value)
    elif inspect.isclass(value):
        if inspect.isfunction(value.__init__) and value.__init__.__code__.co_filename.endswith(".py"):
            yield from parameters(name, value.__init__)
        if dataclasses.is_dataclass(value) and not issubclass(value, jc.Method):
            yield from (f"{name}.{x.name}" for x in dataclasses.fields(value) if not x.name.startswith("_"))
        for cls in value.__mro__:
            for member, method in vars(cls).items():
                if cls.__module__.startswith("jaxcausal") and not member.startswith("_"):
                    if inspect.isfunction(method):
                        yield from parameters(f"{name}.{member}", method)
                    if inspect.isfunction(method) or isinstance(method, property):
                        yield f"{name}.{member}"
    else:
        yield from parameters(name, value)


def surface():
    lines = {*describe("jc", jc), *describe("Check", Check)}
    commands = next(x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings:
                lines.add(f"jaxcausal {command} {flag}")
                lines |= {f"jaxcausal {command} {flag} {choice}" for choice in action.choices or ()}
    return sorted(lines)


def test_public_names_signatures_and_flags_are_pinned():
    assert surface() == PINNED.read_text().splitlines()


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_methods_fit_can_be_handed_to_jit(name):
    method = method_class(name)(level=jnp.array(0.9))
    assert hash(method.fit) == hash(method_class(name)(level=jnp.array(0.9)).fit)


def test_a_status_can_be_looked_up_by_a_fits_array():
    assert (
        jc.Status(jnp.int32(4)) is jc.Status(np.array(4)) is jc.Status(np.int32(4)) is jc.Status.ALL_MISSING
    )
    with pytest.raises(ValueError, match="99 is not a valid Status"):
        jc.Status(jnp.int32(99))


def test_the_array_layer_loads_no_heavy_package_and_changes_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxcausal as jc
jc.kernels, jc.inference, jc.simulate, jc.checks, jc.sweep, jc.fit_many
jc.CausalTransfer(), jc.CausalArima(), jc.RobustSynth(), jc.CausalImpact(), jc.SpatialImpact()
assert not {"pandas", "matplotlib", "numpyro"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for extra in ("plot", "dask") for line in project["optional-dependencies"][extra]]
    declared = {re.match(r"\w+", line)[0] for line in [*project["dependencies"], *extras]}
    imported = set()
    for path in [*ROOT.glob("jaxcausal/**/*.py"), *ROOT.glob("kernels/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [x.name for x in node.names]
                imported |= {name.partition(".")[0] for name in names}
    assert imported - declared - sys.stdlib_module_names == {"jaxcausal", "jaxcausal_kernels"}


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")


def test_the_device_benchmark_leaves_the_network_before_it_loads_jax():
    program = "import sys, bench.devices.__main__; print('jax' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout == "False\n"
