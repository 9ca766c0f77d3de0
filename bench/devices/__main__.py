"""`python -m bench.devices [JOB ...]`: the compilers' figures for an H100 and a TPU v5e.

A run of every job rewrites the table in docs/validation/devices.md. With `--time`, the batches are instead
run and timed on whichever device JAX finds.
"""

import argparse
import sys

from bench.devices import offline


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.devices", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="such as transfer or arima; all by default")
    parser.add_argument("--time", action="store_true", help="run on this machine's device")
    parser.add_argument("--batch", type=int, help="with --time, the number of fits")
    arguments = parser.parse_args()
    if not arguments.time:
        program = f"from bench.devices.tables import compile_all; compile_all({arguments.jobs!r})"
        sys.exit(offline.run(program).returncode)
    from bench.devices.tables import time_all  # Only now may JAX look for devices.

    time_all(arguments.jobs, arguments.batch)


if __name__ == "__main__":
    main()
