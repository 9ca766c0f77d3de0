"""Every paper's simulation tables beside the published figures: `python -m bench.papers`."""

from bench import common

if __name__ == "__main__":
    common.run_modules(
        f"bench.papers.{name}" for name in ("transfer", "arima", "synth", "sdid", "spatial", "selection")
    )
