"""Every benchmark and simulation study, each in a process of its own: `python -m bench`."""

from bench import common

if __name__ == "__main__":
    methods = "transfer transfer_studies transfer_geo arima synth impact spatial counts"
    others = "auto real audit design designs checks sweep tuning batch tables readme"
    names = f"speed studies engine first release growth padding routes twins {methods} {others}"
    common.run_modules(f"bench.{name}" for name in names.split())
