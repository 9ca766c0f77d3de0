"""Fill the README's two tables from the benchmarks' own, in docs/: `python -m bench.readme`."""

import re
from pathlib import Path

from bench import common

ROOT = Path(__file__).parents[1]
METHODS = {
    "auto": "**`Auto`**",
    "synth": "robust synthetic control",
    "sdid": "synthetic DiD",
    "impact": "CausalImpact",
    "transfer": "Causal Transfer",
    "arima": "C-ARIMA",
    "panelkit synthetic DiD": "panelkit's synthetic DiD",
}
JOBS = (
    "structural fit, hourly, 25 states",
    "Causal Transfer, default",
    "C-ARIMA, default",
    "CausalImpact, 5 covariates",
    "synthetic control, 100 x 2,000, with its interval",
    "synthetic DiD, 200 x 130",
    "matrix completion, tuned, rank 10",
    "staggered DiD, 20,000 x 10",
)


def rows_of(page, label):
    table = re.search(
        rf"<!-- {label} table -->\n(.*?)<!-- end -->",
        (ROOT / "docs/validation" / page).read_text(),
        re.DOTALL,
    )[1]
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in table.splitlines()
        if line.startswith("|")
    ]
    return {row[0]: row for row in rows}


def tables():
    misses, speed = rows_of("calibration.md", "methods"), rows_of("benchmarks.md", "speed")
    found = {
        "misses": [
            ["method", "misses: own interval", "calibrated", "error"],
            *([title, *(misses[name][column] for column in (2, 4, 6))] for name, title in METHODS.items()),
        ],
        "speed": [
            ["job", "peer", "times its speed"],
            *([*speed[job][:2], speed[job][4].strip("*")] for job in JOBS),
        ],
    }
    return {
        label: "\n".join(map(common.table_line, (header, ["---"] * len(header), *rows)))
        for label, (header, *rows) in found.items()
    }


if __name__ == "__main__":
    for label, table in tables().items():
        common.rewrite_table(ROOT / "README.md", table, label)
