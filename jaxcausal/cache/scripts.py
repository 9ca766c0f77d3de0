"""A program for small data as a script of NumPy calls, with only its long loops and decompositions compiled.

Most of a fit's operations run once. XLA takes a millisecond or two to compile each, and NumPy a microsecond
or two to run it.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval as pe

from jaxcausal.cache import numpy_rules
from jaxcausal_kernels.compiler import call, jaxprs

# From a function of arrays and its arguments' shapes to the compiled function.
Compiler = Callable[..., Callable[..., Any]]

_LARGEST_CONSTANT = 4096


class _Step(NamedTuple):
    function: Callable[..., Any]
    operands: tuple[int, ...]
    result: int


class Script(NamedTuple):
    """Steps on numbered values. The first values are the arguments, and `results` is a pytree of numbers."""

    values: list[Any]
    steps: list[_Step]
    results: Any

    def __call__(self, *arguments: Any) -> Any:
        values = [*arguments, *self.values[len(arguments) :]]
        for function, operands, result in self.steps:
            values[result] = function(*[values[number] for number in operands])
        return jax.tree.map(values.__getitem__, self.results)


def translate(
    function: Callable[..., Any], leaves: Sequence[Any], compiler: Compiler, most_calls: int
) -> Callable[..., Any]:
    """A function for arguments like `leaves`. Its results are NumPy's, and it can be pickled.

    A loop that would call NumPy more than `most_calls` times is compiled.
    """
    jaxpr, constants, shapes = jaxprs.trace(function, *leaves)
    jaxpr, _ = pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    inputs: list[Any] = [variable.aval for variable in jaxpr.invars[len(constants) :]]
    writer = _Writer(inputs, most_calls)
    with np.errstate(all="ignore"):
        results = writer.inline(
            jaxpr, [*map(writer.constant, constants, (x.aval for x in jaxpr.invars)), *range(len(inputs))]
        )
    script = writer.finish(jax.tree.unflatten(jax.tree.structure(shapes), results), compiler)
    return partial(_run, script, [aval.dtype if numpy_rules.is_plain(aval) else None for aval in inputs])


def _run(script: Script, types: list[Any], *leaves: Any) -> Any:
    arguments = [x if dtype is None else np.asarray(x, dtype) for x, dtype in zip(leaves, types, strict=True)]
    with np.errstate(all="ignore"):
        return jax.tree.map(np.array, script(*arguments))


def _inner(equation: Any) -> Any:
    """The jaxpr that an equation merely calls, or None."""
    if equation.primitive.name == jaxprs.WHOLE:
        return call.form_on_cpu(equation)
    return (
        equation.params["call_jaxpr"]
        if equation.primitive.name == "custom_jvp_call"
        else jaxprs.callee(equation)
    )


def _calls(equation: Any, most: float) -> float:
    """How often NumPy would be called for it; without end if that exceeds `most`, or cannot be done."""
    name = equation.primitive.name
    if (inner := _inner(equation)) is None and name not in ("scan", "cond"):
        return 1 if numpy_rules.is_identity(equation) or numpy_rules.rule_for(equation) else math.inf
    if name == "scan" and not (
        equation.params["length"] and all(numpy_rules.is_plain(x.aval) for x in equation.invars)
    ):
        return math.inf
    total = 0.0
    for jaxpr in core.jaxprs_in_params(equation.params) if inner is None else [inner]:
        for part in jaxpr.eqns:
            if (total := total + equation.params.get("length", 1) * _calls(part, most)) > most:
                return math.inf
    return total


class _Writer:
    """Work is sorted into stages by what it must wait for. Even ones are NumPy's, and odd ones compiled."""

    def __init__(self, inputs: Sequence[Any], most_calls: float):
        self.most_calls = most_calls
        self.arguments, self.avals, self.stage_of = len(inputs), list(inputs), [0] * len(inputs)
        self.constants: dict[int, Any] = {}
        self.found: dict[Any, Any] = {}  # So that nothing is computed twice.
        self.stages: defaultdict[int, list[Any]] = defaultdict(list)

    def new(self, aval: Any, stage: int) -> int:
        self.avals.append(aval)
        self.stage_of.append(stage)
        return len(self.avals) - 1

    def constant(self, value: Any, aval: Any) -> int:
        name: Any = id(value)
        if numpy_rules.is_plain(aval):
            value = np.asarray(value, aval.dtype)
            name = value.dtype, value.shape, value.tobytes()
        if name not in self.found:
            self.found[name] = self.new(aval, 0)
            self.constants[self.found[name]] = value
        return self.found[name]  # type: ignore[no-any-return]

    def inline(self, jaxpr: Any, operands: Sequence[int]) -> list[int]:
        return jaxprs.interpret(jaxpr, operands, self.add, self.constant)

    def add(self, equation: Any, operands: list[int]) -> Sequence[int]:
        if numpy_rules.is_identity(equation):
            return operands
        is_nested = equation.primitive.name in (jaxprs.WHOLE, "scan", "cond")
        is_long = is_nested and math.isinf(_calls(equation, self.most_calls))
        if not is_long and (inner := _inner(equation)) is not None:
            return self.inline(inner, operands)
        name = equation.primitive, *equation.params.items(), *operands
        if name not in self.found:
            self.found[name] = self._schedule(equation, operands, None if is_long else _in_numpy(equation))
        return self.found[name]  # type: ignore[no-any-return]

    def _schedule(self, equation: Any, operands: list[int], function: Any) -> list[int]:
        avals, is_several = [x.aval for x in equation.outvars], equation.primitive.multiple_results
        is_small = all(aval.size <= _LARGEST_CONSTANT for aval in avals)
        if function and is_small and all(number in self.constants for number in operands):
            values = function(*map(self.constants.get, operands))
            return [*map(self.constant, values if is_several else [values], avals)]
        stage = max((self.stage_of[number] for number in operands), default=0)
        stage += stage % 2 == bool(function)
        results = [self.new(aval, stage) for aval in avals]
        if function is None:
            self.stages[stage].append((equation, operands, results))
        elif is_several:
            self.stages[stage] += self._unpacking(function, operands, results)
        else:
            self.stages[stage].append(_Step(function, tuple(operands), results[0]))
        return results

    def _unpacking(self, function: Any, operands: Sequence[int], results: Sequence[int]) -> list[_Step]:
        whole = self.new(None, 0)
        parts = [_Step(operator.itemgetter(i), (whole,), number) for i, number in enumerate(results)]
        return [_Step(function, tuple(operands), whole), *parts]

    def _compile(self, work: list[Any], needed: set[int], compiler: Any) -> list[_Step]:
        made = [number for _, _, results in work for number in results]
        read = {number for _, operands, _ in work for number in operands}
        inputs, outputs = sorted(read - {*made, *self.constants}), [x for x in made if x in needed]

        def stage(*arguments: Any) -> list[Any]:
            values = self.constants | dict(zip(inputs, arguments, strict=True))
            for equation, operands, results in work:
                values.update(zip(results, jaxprs.bind(equation, *map(values.get, operands)), strict=True))
            return [values[number] for number in outputs]

        shapes = [jax.ShapeDtypeStruct(self.avals[x].shape, self.avals[x].dtype) for x in inputs]
        return self._unpacking(partial(_fetched, compiler(stage, *shapes)), inputs, outputs)

    def finish(self, results: Any, compiler: Compiler | None = None) -> Script:
        """From the last step back, so that a value's number is free for others once it has been read."""
        numbers = {number: number for number in range(self.arguments)}
        values: list[Any] = [None] * self.arguments
        free: list[int] = []

        def renumbered(number: int) -> int:
            if number not in numbers:
                if number in self.constants or not free:
                    values.append(self.constants.get(number))
                    free.append(len(values) - 1)
                numbers[number] = free.pop()
            return numbers[number]

        results, steps = jax.tree.map(renumbered, results), []
        for stage, work in sorted(self.stages.items(), reverse=True):
            for step in reversed(self._compile(work, set(numbers), compiler) if stage % 2 else work):
                if step.result in numbers:
                    free.append(place := numbers.pop(step.result))
                    steps.append(_Step(step.function, (*map(renumbered, step.operands),), place))
        return Script(values, steps[::-1], results)


def _fetched(compiled: Callable[..., Any], *arguments: Any) -> list[Any]:
    return [np.asarray(x) if numpy_rules.is_plain(x) else x for x in compiled(*arguments)]


def _in_numpy(equation: Any) -> Callable[..., Any] | None:
    name, options = equation.primitive.name, equation.params
    if name not in ("scan", "cond"):
        return numpy_rules.rule_for(equation)
    if name == "cond":
        return partial(_switch, [*map(_nested, options["branches"])])
    shared, carried, _ = map(len, jaxprs.scan_operands(equation, equation.invars))
    return partial(_scan, _nested(options["jaxpr"]), shared, carried, options["length"], options["reverse"])


def _nested(jaxpr: Any) -> Script:
    writer = _Writer(jaxpr.in_avals, math.inf)
    return writer.finish(writer.inline(jaxpr, range(writer.arguments)))


def _switch(branches: list[Script], index: Any, *operands: Any) -> Any:
    return branches[index](*operands)


def _scan(body: Script, shared: int, carried: int, length: int, reverse: bool, *operands: Any) -> list[Any]:
    state, rows, order = operands[shared : shared + carried], [], -1 if reverse else 1
    for index in range(length)[::order]:
        results = body(*operands[:shared], *state, *(x[index] for x in operands[shared + carried :]))
        state = results[:carried]
        rows.append(results[carried:])
    return [*state, *map(np.array, zip(*rows[::order], strict=True))]
