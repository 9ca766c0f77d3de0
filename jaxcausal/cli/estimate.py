"""`jaxcausal estimate`."""

import argparse
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcausal.cli import cache, console, flags, folders, results
from jaxcausal.cli.settings import build_method, setting_names, split_names
from jaxcausal.core import registry
from jaxcausal.core.errors import DataError
from jaxcausal.reading.request import Request

if TYPE_CHECKING:
    from jaxcausal.study.study import Study

_FURTHER = ("event_study", "campaigns", "sensitivity")
_EXAMPLES = """\
examples:
  With no method named, a calibrated blend chosen on the data's own history:
    jaxcausal estimate stores.csv --outcome sales --time date --unit store \\
        --treated Leeds --start 2024-03-01

  One series, with a weekly season:
    jaxcausal estimate sales.csv --method arima --outcome sales --time date \\
        --start 2024-03-01 --covariates price --set period=7

  One treated unit among many, with plots and a report in results/:
    jaxcausal estimate smoking.csv --method synth --outcome packs --time year \\
        --unit state --treated California --start 1989 --out results

  An experiment with a treatment column, as JSON:
    jaxcausal estimate geo.xlsx --method transfer --outcome sales --time date \\
        --unit geo --treatment treated --json"""


def register(subparsers: Any) -> None:
    parser = flags.add_command(subparsers, "estimate", "estimate an intervention's effect", _EXAMPLES)
    flags.add_method_flags(parser)
    flags.add_data_flags(parser)
    flags.add_run_flags(parser, "write the report, plots, tables and the saved study here")
    parser.add_argument(
        "--by", metavar="COL", help="make the same study for each value, such as each product"
    )
    parser.add_argument(
        "--calibrate",
        action=argparse.BooleanOptionalAction,
        help="take the verdict from intervals calibrated on placebos (default yes, but for slow samplers)",
    )
    parser.add_argument(
        "--forecast", type=int, metavar="N", help="also forecast the effect N steps on (transfer)"
    )
    parser.add_argument(
        "--event-study", action="store_true", help="also give the effect by time since each unit's start"
    )
    parser.add_argument(
        "--campaigns", action="store_true", help="also give the effect in each separate window of treatment"
    )
    parser.add_argument(
        "--sensitivity",
        action="store_true",
        help="also say how far trends could differ before the verdict falls",
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if arguments.by and (
        arguments.forecast is not None or any(getattr(arguments, name) for name in _FURTHER)
    ):
        raise DataError(
            "--forecast, --event-study, --campaigns and --sensitivity are for one study. Choose it with "
            "--where."
        )
    if arguments.forecast is not None:
        from jaxcausal.report.queries import check_steps

        if "forecast" not in registry.describe(registry.method_class(arguments.method)).questions:
            able = " or ".join(registry.offering(lambda method: "forecast" in method.questions))
            raise DataError(f"--forecast needs --method {able}.")
        check_steps(arguments.forecast)
    requests, folder = flags.requests_from(arguments), folders.writable(arguments.out)
    arguments.campaigns |= isinstance(requests[0].start, tuple)
    with folders.rewritten(folder, "estimate") as draft:
        if len(requests) == 1:
            result = _estimate(arguments, requests[0], None, draft)
        else:
            result = _estimate_each(arguments, requests, draft)
    if folder:
        console.say("note", f"The results are in {folder}")
    from jaxcausal.report.writing import json_text

    console.show(json_text(result) if arguments.json else result)


def _estimate_each(arguments: argparse.Namespace, requests: list[Request], folder: Path | None) -> Any:
    from jaxcausal.reading.sources import read_bytes

    piped, found = read_bytes("-") if arguments.file == "-" else None, {}
    for request in requests:
        console.say("note", f"Outcome {request.outcome}")
        own = folder and folder / folders.name_for(str(request.outcome))
        found[request.outcome] = _estimate(arguments, request, piped and io.BytesIO(piped), own)
    return {"outcomes": found} if arguments.json else "\n\n\n".join(found.values())


def _estimate(arguments: argparse.Namespace, request: Request, source: Any, folder: Path | None) -> Any:
    cache.use_cache(for_every_program=False)
    if arguments.by:
        return _estimate_by(arguments, request, source, folder)
    method, data = flags.method_and_data(arguments, request, source=source)
    from jaxcausal.study.analysis import fit_study

    blank = {"method": arguments.method, "status": None, "level": method.level}
    with results.fitting(
        arguments,
        blank | dict.fromkeys(["overall", "cumulative", "relative", "series", "calibrated", "verdict"]),
    ):
        study = fit_study(method, data, arguments.seed, arguments.calibrate)
        if arguments.event_study or arguments.campaigns or arguments.forecast:
            study.summary()  # Its programs come before JAX's own cache is on.
            cache.use_cache()
        result = _result(study, arguments)
    for warning in study.warnings:
        console.say("warning", warning)
    if folder:
        with console.progress("Writing"):
            _write_all(study, folder, arguments)
    return result


def _estimate_by(arguments: argparse.Namespace, request: Request, source: Any, folder: Path | None) -> Any:
    from jaxcausal.report import batch
    from jaxcausal.report.writing import json_text, write_text
    from jaxcausal.study.batch import analyze_by

    method, matrices = build_method(arguments.method, arguments.settings, arguments.level)
    by, given = split_names(arguments.by), setting_names(arguments.settings)
    with console.progress("Fitting"):
        studies = analyze_by(
            source or arguments.file,
            method,
            request,
            by,
            arguments.seed,
            arguments.calibrate,
            matrices,
            given,
        )
    for notice in studies.notices:
        console.say("note", notice)
    if folder:
        write_text(folder / "summary.txt", studies.summary() + "\n")
        write_text(folder / "result.json", json_text(studies.to_dict()) + "\n")
        studies.to_csv(folder / "studies.csv")
        with results.unless_extra_is_missing("No report or plot was written."):
            write_text(folder / "report.html", batch.page(studies._view, arguments.command))
            results.write_png(folder / "effects.png", studies.plot())
    return studies.to_dict() if arguments.json else studies.summary()


def _further_tables(study: "Study", arguments: argparse.Namespace) -> dict[str, Any]:
    found = {name: getattr(study, name)() for name in _FURTHER if getattr(arguments, name)}
    return {name: x.to_frame() if name == "sensitivity" else x for name, x in found.items()}


def _result(study: "Study", arguments: argparse.Namespace) -> Any:
    """Text or, for `--json`, plain values."""
    from jaxcausal.report import formats, summary
    from jaxcausal.report.writing import plain

    future, tables = None, _further_tables(study, arguments)
    if steps := arguments.forecast:
        labels = study.data.timeline.following(steps).labels
        future = study.forecast(steps).set_axis(labels).rename_axis("time")
    if arguments.json:
        tables |= {} if future is None else {"forecast": future}
        extra = plain({name: frame.reset_index().to_dict("records") for name, frame in tables.items()})
        if arguments.sensitivity:
            extra["breakdown"] = study.sensitivity().to_dict()["breakdown"]
        return study.to_dict() | extra
    text: str = summary.summarise(study, with_messages=False)
    if tables.pop("sensitivity", None) is not None:
        text += f"\n\n{study.sensitivity().summary()}"
    for name, frame in tables.items():
        heading = name.replace("_", " ").capitalize()
        text += f"\n\n{heading}\n" + formats.aligned(formats.frame_cells(frame, len(frame)))
    if future is not None:
        shown = future[["point", "point_lower", "point_upper", "cumulative"]]
        text += "\n\nForecast\n" + formats.aligned(formats.frame_cells(shown, steps))
    return text


def _write_all(study: "Study", folder: Path, arguments: argparse.Namespace) -> None:
    from jaxcausal.report.plots import ready
    from jaxcausal.report.study_page import study_page
    from jaxcausal.report.writing import csv_text, write_text

    steps, tables = arguments.forecast, _further_tables(study, arguments)
    write_text(folder / "summary.txt", study.summary() + "\n")
    study.to_json(folder / "result.json")
    for name, frame in ({name: study.to_frame(name) for name in study.tables} | tables).items():
        # A file has no other place to say whose intervals it holds.
        write_text(folder / f"{name}.csv", csv_text(frame.assign(**frame.attrs)))
    study.save(folder / "study.jaxcausal")
    plots = ready(study)
    for name in tables:
        plots[name] = lambda study, name=name: study.plot(name)  # type: ignore[misc]
    if arguments.sensitivity:
        plots["sensitivity"] = lambda study: study.sensitivity().plot()  # type: ignore[attr-defined]
    if steps:
        write_text(folder / "forecast.csv", csv_text(study.forecast(steps)))
        plots["forecast"] = lambda study: study.plot("forecast", steps=steps)
    with results.unless_extra_is_missing("No report or plots were written."):
        write_text(folder / "report.html", study_page(study, arguments.command))
        for kind, plot in plots.items():
            results.write_png(folder / f"{kind}.png", plot(study))
