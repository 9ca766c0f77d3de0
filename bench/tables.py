"""How quickly a large file is read."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench.common import in_fresh_process, main, print_table
from jaxcausal.reading.dataset import read_dataset
from jaxcausal.reading.request import Request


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
    main(million_rows)
