"""The geo experiment of Li and Bühlmann (2022), section 3.4. Data: Kerman, Wang and Vaver (2017)."""

import json

import jax
import numpy as np
import pandas as pd

import jaxcausal as jc
from bench import common

KEY = jax.random.key(0)
START, END = "2015-02-16", "2015-03-15"


def wide(frame, column):
    return frame[frame["date"] <= END].pivot(index="date", columns="geo", values=column)


def paper_panel(frame):
    """Square roots of the complete geos' sales. The treatment group counts as treated throughout."""
    sales = np.sqrt(wide(frame, "sales").dropna(axis=1))
    first_week, last_week = sales[:"2015-01-11"].mean(), sales["2015-02-09":"2015-02-15"].mean()
    sales = sales["2015-01-12":]
    campaign = np.asarray(sales.index >= START)
    x_pre = np.where(campaign[:, None], last_week, first_week)
    group = frame.groupby("geo")["treated"].max()[sales.columns].to_numpy()
    treatment = np.broadcast_to(group, sales.shape)
    return jc.Panel(sales.to_numpy(), treatment, {"x_pre": x_pre, "weight": x_pre**-0.5}), campaign


def _read():
    return pd.read_csv(common.data_folder() / "geo_experiment.csv", parse_dates=["date"])


def effect():
    panel, campaign = paper_panel(_read())
    rows = []
    for inference in ("mle", "laplace"):
        method = jc.CausalTransfer(
            ["x_pre"], effect_trend="linear", weights="weight", inference=inference, level=0.9
        )
        seconds, fit = common.warm(lambda method=method: method.fit(panel, KEY))
        covers = np.asarray(fit.effect.point.p_value >= 0.1)
        before, during = covers[~campaign], ~covers[campaign]
        rows.append(
            [inference, f"{before.sum()} of {len(before)}", f"{during.sum()} of {len(during)}", 1e3 * seconds]
        )
    common.print_table(["inference", "days before: covers zero", "days during: excludes zero", "ms"], rows)


def return_on_spend():
    frame = _read()
    sales, cost = wide(frame, "sales"), wide(frame, "cost").fillna(0)
    x_pre = sales[:"2015-02-15"].mean().to_numpy()[None]
    daily = cost[START:].to_numpy()
    doses = {"each day's cost": daily, "a geo's mean cost": np.broadcast_to(daily.mean(axis=0), daily.shape)}
    method, rows = jc.CausalTransfer(["x_pre"], weights="weight", inference="bootstrap"), []
    for name, dose in doses.items():
        for label, power in (("equal weights", 0.0), ("weights 1 / size²", -2.0)):
            panel = jc.Panel(sales[START:].to_numpy(), dose, {"x_pre": x_pre, "weight": x_pre**power})
            found = jax.tree.map(lambda x: float(x[-1]), method.fit(panel, KEY).effect_per_dose())
            rows.append([f"{name}, {label}", found.value, found.lower, found.upper])
    published = json.loads((common.data_folder() / "reference.json").read_text())["geo_published"]
    for name, label in (("tbr", "time-based"), ("gbr", "geo-based")):
        rows.append(
            [f"published, {label} regression", published[name]["iroas"], *published[name]["iroas_ci95"]]
        )
    common.print_table(["analysis", "return on spend", "lower", "upper"], rows)


if __name__ == "__main__":
    common.main(effect, return_on_spend)
