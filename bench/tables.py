"""How quickly the command starts, repeats an estimate and reads a large file."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench.common import data_folder, in_fresh_process, main, print_table
from jaxcausal.reading.dataset import read_dataset
from jaxcausal.reading.request import Request

PROP99 = "prop99.csv --outcome packs --time year --unit state --treated California --start 1989"
COOKIES = (
    "carima_cookie_sales.csv --outcome sales --time date --start 2018-10-04 --log "
    "--covariates price,hol,dec_sun,sat,sun,mon,tue,wed,thr"
)


def seconds_of(arguments, **environment):
    """One whole run of the command, from the start of Python to its exit."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "jaxcausal", *arguments]
    subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return time.perf_counter() - start


def startup():
    commands = (["--help"], ["estimate", "--help"])
    rows = [[" ".join(command), min(seconds_of(command) for _ in range(3))] for command in commands]
    print_table(["jaxcausal", "seconds"], rows)


def repeated():
    rows = []
    for name, line in (
        ("Prop 99, synth", f"{PROP99} --method synth"),
        ("cookies, arima (1,0,1)", f"{COOKIES} --method arima --set order=1,0,1"),
    ):
        file, *flags = line.split()
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (
                seconds_of(["estimate", str(data_folder() / file), *flags], JAXCAUSAL_CACHE_DIR=cache)
                for _ in range(3)
            )
        rows.append([name, first, min(later)])
    print_table(["estimate", "first run, seconds", "repeated, seconds"], rows)


def read_and_shape(path, unit):
    start = time.perf_counter()
    request = Request(outcome="sales", time="date", unit=unit, treatment="treated", covariates=("price",))
    data = read_dataset(path, request)
    assert data.outcome.size == 1_000_000
    return time.perf_counter() - start


def million_rows():
    random, size = np.random.default_rng(0), 1_000_000
    days = pd.date_range("2020-01-01", periods=1000)
    panel = pd.DataFrame(
        {
            "store": np.repeat([f"Store {number}" for number in range(1000)], 1000),
            "date": np.tile(days.strftime("%Y-%m-%d"), 1000),
            "sales": random.uniform(0, 1e5, size).round(2),
            "price": random.uniform(1, 2, size),
            "treated": random.integers(2, size=size),
        }
    )
    european = panel.assign(
        date=np.tile(days.strftime("%d.%m.%Y"), 1000),
        sales=[f"{value:,.2f} \u20ac".translate(str.maketrans(",.", ".,")) for value in panel["sales"]],
        price=panel["price"].round(2),
    ).sample(frac=1, random_state=0)
    minutes = panel.drop(columns="store").assign(date=pd.date_range("2020-01-01", periods=size, freq="min"))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        for name, write, unit in (
            ("CSV, 1,000 stores x 1,000 days", lambda: panel.to_csv(path, index=False), "store"),
            (
                "the same shuffled, with 31.01.2020 and 1.234,56 \u20ac",
                lambda: european.to_csv(path, index=False, sep=";", decimal=","),
                "store",
            ),
            ("the same as Parquet", lambda: panel.to_parquet(path), "store"),
            ("CSV, one series of minutes", lambda: minutes.to_csv(path, index=False), None),
        ):
            write()
            rows.append([name, *in_fresh_process("bench.tables", "read_and_shape", str(path), unit)])
    print_table(["a million rows", "seconds to read and shape", "peak GB"], rows)


if __name__ == "__main__":
    main(startup, repeated, million_rows)
