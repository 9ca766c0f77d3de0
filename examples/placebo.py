"""Proposition 99's placebo plot: is California's fall in cigarette sales unusual among the states?

    python examples/placebo.py prop99.csv [placebos.png]

The file has the columns state, year and packs (Abadie, Diamond and Hainmueller 2010; it ships with the R
package synthdid). With no file, Texas's prison building of 1993, from the package causaldata, stands in.
"""

import sys

import jaxcausal as jc


def main(path=None, picture="placebos.png"):
    if path is None:
        from causaldata import texas

        data, options = texas.load_pandas().data, {"outcome": "bmprison", "treated": "Texas", "start": 1993}
    else:
        data, options = path, {"outcome": "packs", "treated": "California", "start": 1989}
    study = jc.analyze(data, jc.RobustSynth(), time="year", unit="state", **options)
    placebos = study.placebo_in_space()
    print(placebos.summary())
    placebos.plot().savefig(picture, dpi=150)
    return placebos


if __name__ == "__main__":
    main(*sys.argv[1:])
