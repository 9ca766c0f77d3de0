"""How many passes each loop of unknown length really makes, found by running a device's forms on the CPU."""

import collections
import contextlib
import inspect
import math
import re
from functools import partial
from pathlib import Path
from unittest import mock

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxcausal_kernels import loops
from jaxcausal_kernels.compiler import jaxprs, unrolling
from jaxcausal_kernels.platforms import assumed_platform
from jaxcausal_kernels.structured import affine

_counts = collections.Counter()
_while_loop, _fori_loop = lax.while_loop, lax.fori_loop


def _count(*values, event):
    jax.debug.callback(lambda: _counts.update([event]))
    return values


# The identity, which on a CPU counts its calls. A plain callback is an effect, and would change the program.
_tick_p = core.Primitive("tick")
_tick_p.multiple_results = True
_tick_p.def_impl(_count)
_tick_p.def_abstract_eval(lambda *values, event: values)
batching.primitive_batchers[_tick_p] = lambda values, axes, event: (_tick_p.bind(*values, event=event), axes)
mlir.register_lowering(_tick_p, lambda _, *values, event: values)
mlir.register_lowering(_tick_p, mlir.lower_fun(_count), platform="cpu", cacheable=False)


def _ticked(carry, event):
    """The tick goes on the carried value that the loop is surest to need: a flag or a count."""
    leaves, structure = jax.tree.flatten(carry)
    place = min(range(len(leaves)), key=lambda i: (jax.typeof(leaves[i]).dtype.kind == "f", i))
    (leaves[place],) = _tick_p.bind(leaves[place], event=event)
    return jax.tree.unflatten(structure, leaves)


def _labelled_while(condition, body, start):
    frames = (
        frame
        for frame in inspect.stack(0)
        if "jaxcausal" in frame.filename and "bench" not in frame.filename and "flow.py" not in frame.filename
    )
    callers = [frame for frame, _ in zip(frames, range(2), strict=False)]
    if not callers or Path(callers[0].filename).name == "lanes.py":  # A labelled loop, being rewritten.
        return _while_loop(condition, body, start)
    site = "_".join(f"{Path(frame.filename).stem}{frame.lineno}" for frame in callers)
    start = _ticked(start, (site, "entries"))
    with jax.named_scope(f"open_{site}_loop"):
        return _while_loop(condition, lambda carry: _ticked(body(carry), (site, "passes")), start)


def _labelled_fori(first, stop, body, start, **options):
    if not any(isinstance(bound, jax.core.Tracer) for bound in (first, stop)):
        return _fori_loop(first, stop, body, start, **options)
    return _labelled_while(lambda x: x[0] < stop, lambda x: (x[0] + 1, body(*x)), (first + 0 * stop, start))[
        1
    ]


@contextlib.contextmanager
def labelled(platform):
    """Trace and lower for `platform`, naming each loop of unknown length by its place in the source."""
    with (
        mock.patch.multiple(lax, while_loop=_labelled_while, fori_loop=_labelled_fori),
        assumed_platform(platform),
    ):
        yield


def measure(function, *arguments):
    """Each loop's mean passes an entry. In a batch, a loop goes on until its slowest member ends."""
    _counts.clear()
    # Unrolling and stretches of time change no count, and a CPU would take many minutes to compile them.
    with (
        labelled("gpu"),
        mock.patch.object(unrolling, "evaluate", jaxprs.run),
        mock.patch.object(affine, "_SHORTEST", math.inf),
    ):
        jax.block_until_ready(loops.program(partial(function))(*arguments))
        jax.effects_barrier()
    return {site: _counts[site, "passes"] / n for (site, kind), n in _counts.items() if kind == "entries"}


def site_of(line):
    """The label of a compiled `while`, if it has one of its own."""
    found = re.search(r'op_name="[^"]*open_(\w+)_loop\)*(?:/vmap\(\))*/while"', line)
    return found and found[1]
