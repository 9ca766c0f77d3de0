"""Every benchmark and simulation study, each in a process of its own: `python -m bench`."""

from bench import common

if __name__ == "__main__":
    methods = "transfer transfer_studies transfer_geo arima synth impact spatial"
    common.run_modules(
        f"bench.{name}" for name in f"speed routes twins {methods} auto real checks sweep tables".split()
    )
