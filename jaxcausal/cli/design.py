"""`jaxcausal design`."""

import argparse
from typing import Any

from jaxcausal.cli import cache, flags, results
from jaxcausal.cli.settings import numbers
from jaxcausal.core import registry
from jaxcausal.core.errors import pasteable

_EXAMPLES = """\
examples:
  Which four stores to treat for three weeks:
    jaxcausal design history.csv --outcome sales --time date --unit store --size 4 --duration 21
  Two cells of about a tenth of sales each, within a budget, long enough to find a lift of 5%:
    jaxcausal design history.csv --outcome sales --time date --unit store --share 0.1 --cells 2 \\
        --costs price --budget 50000 --duration 14,21,28 --effect 0.05 --never-treat London"""


def register(subparsers: Any) -> None:
    parser = flags.add_command(subparsers, "design", "choose the units and the length of a test", _EXAMPLES)
    flags.add_method_flags(parser)
    flags.add_data_flags(parser)
    add = parser.add_argument_group(
        "design (no treatment is needed; times from a real one on are unused)"
    ).add_argument
    units: dict[str, Any] = {"action": "append", "metavar": "NAME"}
    add("--size", type=numbers(int), metavar="A,B", help="units in each cell (default a tenth of them)")
    add(
        "--share",
        type=numbers(float),
        metavar="P",
        help="each cell's share of the outcome, or LEAST,GREATEST",
    )
    add("--duration", type=numbers(int), metavar="A,B", help="in steps (default an eighth of the history)")
    add("--cells", type=int, default=1, metavar="N", help="disjoint groups tested at once (default 1)")
    add("--must-treat", **units, help="a unit that must be treated; may be repeated")
    add("--never-treat", **units, help="one that must not be")
    add("--never-control", **units, help="one that may not be a control")
    add("--costs", metavar="COL", help="what treating each unit costs")
    add("--budget", type=float, metavar="X", help="the most to spend on all cells")
    add("--effect", type=float, metavar="P", help="the lift hoped for; 0.05 is 5%%")
    add(
        "--target",
        type=float,
        default=0.8,
        metavar="P",
        help="the power that counts as detection (default 0.8)",
    )
    add("--candidates", type=int, default=100_000, metavar="N", help="sets to screen (default 100000)")
    add("--shortlist", type=int, default=5, metavar="N", help="designs to report (default 5)")
    flags.add_run_flags(parser, results.CHECK_FILES)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    request = flags.request_from(arguments)
    cache.use_cache()
    from jaxcausal.study import designing

    method, data = flags.method_and_data(
        arguments, designing.with_costs(request, arguments.costs), needs_treatment=False
    )
    limits = designing.Limits(*(getattr(arguments, name) for name in designing.Limits._fields))
    options = {
        x: getattr(arguments, x) for x in ("duration", "effect", "target", "candidates", "shortlist", "seed")
    }
    given = {
        "method": arguments.method != registry.DEFAULT and arguments.method,
        "set": arguments.settings,
        "level": arguments.level,
    }
    spelled = "".join(f" {pasteable(name, value)}" for name, value in given.items() if value)
    results.report_check(
        arguments,
        "design",
        lambda: designing.choose(method, data, request, limits, **options, method_flags=spelled),
    )
