"""`jaxcausal placebo`, `power` and `compare`."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxcausal.cli import cache, console, flags, results
from jaxcausal.cli.settings import build_method, numbers, setting_names, split_names
from jaxcausal.core import registry
from jaxcausal.core.errors import DataError

if TYPE_CHECKING:
    from jaxcausal.report.checks.check import Check

# Each kind's function in tables.checking, and the flags that it takes.
_KINDS = {
    "space": ("placebo_in_space", ("draws", "max_pre_error")),
    "time": ("placebo_in_time", ("starts", "duration", "min_history")),
    "leave-one-out": ("leave_one_out", ()),
    "conformal": ("conformal", ("permutations", "constant")),
}
_PLACEBO_EXAMPLES = """\
examples:
  Every other state as if it had been treated:
    jaxcausal placebo smoking.csv --method synth --outcome packs --time year \\
        --unit state --treated California --start 1989 --out results

  How often the method finds an effect at 100 false starts:
    jaxcausal placebo sales.csv --method arima --outcome sales --time date \\
        --start 2024-03-01 --kind time --starts 100"""
_POWER_EXAMPLES = """\
example:
  Which stores to treat, and for how long, to find a lift of 2% to 10%:
    jaxcausal power history.csv --method synth --outcome sales --time date --unit store \\
        --effects 0.02,0.05,0.1 --durations 14,28 --candidate Bath,Hull --candidate Derby"""
_COMPARE_EXAMPLES = """\
example:
    jaxcausal compare smoking.csv --outcome packs --time year --unit state \\
        --treated California --start 1989 --method synth --method arima --set arima.order=0,1,1"""


def _add_window_flags(add: Callable[..., Any], starts: int, *, duration: bool = True) -> None:
    add("--starts", type=int, metavar="N", help=f"at most this many false starts (default {starts})")
    if duration:
        add("--duration", type=int, metavar="N", help="steps that each false treatment lasts")
    add("--min-history", type=int, metavar="N", help="steps before the earliest (default half the history)")


def register(subparsers: Any) -> None:
    _register_placebo(subparsers)
    _register_power(subparsers)
    _register_compare(subparsers)


def _register_placebo(subparsers: Any) -> None:
    parser = flags.add_command(subparsers, "placebo", "check an estimate against placebos", _PLACEBO_EXAMPLES)
    flags.add_method_flags(parser)
    flags.add_data_flags(parser)
    add = parser.add_argument_group("placebos").add_argument
    add("--kind", choices=_KINDS, help="by default space if there are control units, or else time")
    add(
        "--max-pre-error", type=float, metavar="X", help="space: drop placebos with X times the squared error"
    )
    add("--draws", type=int, metavar="N", help="space: random assignments (default 199 for several treated)")
    _add_window_flags(add, 50)
    add("--constant", action="store_true", default=None, help="conformal: assume one effect at all times")
    add("--permutations", type=int, metavar="N", help="conformal: random ones, instead of cyclic shifts")
    flags.add_run_flags(parser, results.CHECK_FILES)
    parser.set_defaults(run=_placebo)


def _register_power(subparsers: Any) -> None:
    parser = flags.add_command(subparsers, "power", "find what effect a test could detect", _POWER_EXAMPLES)
    flags.add_method_flags(parser)
    flags.add_data_flags(parser)
    add = parser.add_argument_group(
        "design (no treatment is needed; times from a real one on are unused)"
    ).add_argument
    add("--effects", type=numbers(float), metavar="A,B", help="0.05 is 5%% (default 0.01 to 0.3)")
    add("--absolute", action="store_true", help="the effects are in the outcome's units")
    add("--durations", type=numbers(int), metavar="A,B", help="in steps (default a quarter of the history)")
    add(
        "--candidate",
        action="append",
        dest="candidates",
        metavar="A,B",
        help="units to treat together; may be repeated (default the treated units, or each unit alone)",
    )
    add("--target", type=float, metavar="P", help="the power that counts as detection (default 0.8)")
    _add_window_flags(add, 20, duration=False)
    flags.add_run_flags(parser, results.CHECK_FILES)
    parser.set_defaults(run=_power)


def _register_compare(subparsers: Any) -> None:
    parser = flags.add_command(subparsers, "compare", "try every method that applies", _COMPARE_EXAMPLES)
    add = parser.add_argument_group("methods").add_argument
    flags.add_methods_flag(add, registry.names(), "only this")
    example = "such as synth.rank=2"
    add("--set", action="append", default=[], dest="settings", metavar="METHOD.NAME=VALUE", help=example)
    flags.add_data_flags(parser)
    _add_window_flags(parser.add_argument_group("placebos").add_argument, 10)
    flags.add_run_flags(parser, results.CHECK_FILES)
    parser.set_defaults(run=_compare)


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _placebo(arguments: argparse.Namespace) -> None:
    cache.use_cache()
    method, data = flags.method_and_data(arguments, flags.request_from(arguments))
    from jaxcausal.study import checking

    kind = arguments.kind or ("time" if data.ever_treated.all() else "space")
    for other, (_, names) in _KINDS.items():
        if other != kind and (misplaced := _given(arguments, *names)):
            raise DataError(f"--{next(iter(misplaced)).replace('_', '-')} needs --kind {other}.")
    function, names = _KINDS[kind]
    options = _given(arguments, *names)
    check = getattr(checking, function)
    _report(arguments, kind, method, data, lambda: check(method, data, arguments.seed, **options))


def _power(arguments: argparse.Namespace) -> None:
    # Without a unit column, a candidate can only be the name of a column.
    arguments.wide |= arguments.unit is None and bool(arguments.candidates)
    request = flags.request_from(arguments)
    cache.use_cache()
    method, data = flags.method_and_data(arguments, request, needs_treatment=False)
    from jaxcausal.study import checking, planning

    options = _given(arguments, "effects", "durations", "starts", "min_history", "target")
    sets = [[text] if text in data.units else split_names(text) for text in arguments.candidates or ()]
    options |= {
        "candidates": planning.with_planned_units(sets or None, request),
        "relative": not arguments.absolute,
    }
    _report(arguments, "power", method, data, lambda: checking.power(method, data, arguments.seed, **options))


def _compare(arguments: argparse.Namespace) -> None:
    request = flags.request_from(arguments)
    settings: dict[str, list[str]] = {name: [] for name in arguments.methods or registry.names()}
    for setting in arguments.settings:
        name, _, rest = setting.partition(".")
        if name not in settings:
            raise DataError(f"--set must start with a method compared, as in synth.rank=2; got {setting!r}.")
        settings[name].append(rest)
    cache.use_cache()
    from jaxcausal.reading.matrices import with_matrices
    from jaxcausal.study import comparing
    from jaxcausal.study.preparation import read_for

    level = 0.95 if arguments.level is None else arguments.level
    built = {name: build_method(name, given, level) for name, given in settings.items() if given}
    with console.progress("Reading"):
        data = read_for([method for method, _ in built.values()], arguments.file, request)
    contenders: dict[str, comparing.Contender | str] = {}
    for name, given in settings.items():
        if name in built:
            method, data = with_matrices(built[name][0], data, built[name][1])
            contenders[name] = comparing.Contender(method, setting_names(given))
        else:
            contenders[name] = comparing.by_name(name, data, level)
    for notice in data.notices:
        console.say("note", notice)
    options = _given(arguments, "starts", "duration", "min_history")
    compare = partial(comparing.compare, contenders, data, arguments.seed, **options)
    _report(arguments, "compare", registry.or_default(None), data, compare)


def _report(
    arguments: argparse.Namespace, name: str, method: Any, data: Any, run: Callable[[], "Check"]
) -> None:
    from jaxcausal.study.checking import with_origin

    results.report_check(arguments, name, lambda: with_origin(run(), method, data, arguments.seed))
