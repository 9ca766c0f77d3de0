"""The saved study: a zip archive of one JSON document and NumPy arrays, with no pickle."""

import datetime
import functools
import io
import json
import math
import zipfile
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core import registry
from jaxcausal.core.errors import DataError, StudyWarning, warn
from jaxcausal.core.files import PathLike, atomic
from jaxcausal.core.method import Fit
from jaxcausal.core.registry import describe
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.limits import megabytes
from jaxcausal.reading.timeline import Timeline
from jaxcausal.study import pytrees
from jaxcausal.version import __version__

FORMAT = "jaxcausal-study"
VERSION = 2
_DOCUMENT = "study.json"
_NONE_STORED = "the study was saved without placebos. Run the analysis again to have them."
_DATA_FIELDS = (
    "outcome", "treatment", "covariates", "lingering", "units",
    "outcome_name", "time_name", "factors", "groups", "log", "notices",
)  # fmt: skip
_LATER_FIELDS = (  # A file of version 1 may lack these.
    "cost", "source", "flags", "anticipated", "warnings",
    "weights", "clusters", "weight_name", "cluster_name", "arms",
)  # fmt: skip
_MAX_DOCUMENT_BYTES = 50_000_000
# A study may unpack to the larger of these bytes and this many times its size, besides its units' weights.
_ALLOWED_BYTES, _ALLOWED_RATIO = 500_000_000, 50
_TIMELINE_FIELDS = ("kind", "step", "weekmask", "date_order", "language")


def write(path: PathLike, *, fit: Fit, method: Any, data: Dataset, seed: int, calibration: Any) -> None:
    arrays: dict[str, np.ndarray] = {}

    def store(array: np.ndarray) -> str:
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = array
        return name

    parts = {
        "method": method,
        "fit": fit,
        "data": {name: getattr(data, name) for name in (*_DATA_FIELDS, *_LATER_FIELDS)},
        "timeline": _timeline_parts(data.timeline),
        "seed": seed,
        "calibration": calibration,
    }
    classes = pytrees.SHARED | dict(describe(method).stored)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "name": describe(method).name,
        **{name: pytrees.encode(part, classes, store) for name, part in parts.items()},
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        # ZipInfo's fixed date makes equal studies equal files.
        archive.writestr(
            zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False), zipfile.ZIP_DEFLATED
        )
        for name, array in arrays.items():
            buffer = io.BytesIO()
            np.save(buffer, array, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(name), buffer.getvalue(), zipfile.ZIP_DEFLATED, 1)
    try:
        read(content, "the copy", math.inf)
    except DataError as error:
        raise TypeError(
            f"This study cannot be saved, as it would not open again: {error.__cause__ or error}. Use "
            "to_json or report."
        ) from error
    with atomic(path) as stream:
        stream.write(content.getbuffer())


def read(stream: Any, name: str, max_bytes: float | None = None) -> dict[str, Any]:
    """The fields of a `Study`, and its calibration."""
    try:
        with zipfile.ZipFile(stream) as archive:
            return _read_archive(archive, name, max_bytes)
    except (DataError, StudyWarning):
        raise
    except Exception as error:  # Damage surfaces as nearly any error of zipfile, zlib, json or NumPy.
        raise DataError(
            f"{name!r} is damaged or is not a saved study ({error}). Restore it, or run the analysis again."
        ) from error


def _refuse_above(size: int, most: float, name: str) -> None:
    if size > most:
        raise DataError(
            f"{name!r} would unpack to {megabytes(size)}, more than the limit of {megabytes(most)}. If you "
            f"trust it and have the memory, pass max_bytes={size}."
        )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than its stated size is unpacked."""
    return archive.open(name).read(archive.getinfo(name).file_size)


def _read_archive(archive: zipfile.ZipFile, name: str, max_bytes: float | None) -> dict[str, Any]:
    unpacked, packed = (
        sum(getattr(x, size) for x in archive.infolist()) for size in ("file_size", "compress_size")
    )
    if archive.getinfo(_DOCUMENT).file_size > _MAX_DOCUMENT_BYTES:
        _refuse_above(unpacked, max_bytes or _MAX_DOCUMENT_BYTES, name)
    document = json.loads(_member(archive, _DOCUMENT))
    if document["format"] != FORMAT:
        raise ValueError(f"its format is {document['format']!r}")
    if document["version"] > VERSION:
        raise DataError(
            f"{name!r} was saved by a newer jaxcausal ({document.get('written_by')}, format version "
            f"{document['version']}); this one reads up to version {VERSION}. Upgrade jaxcausal."
        )
    if document["name"] not in registry.names():
        raise DataError(
            f"{name!r} is a study by the method {document['name']!r}, which is not registered here. Install "
            "its package or register it first; if it is one of a newer jaxcausal's own, upgrade."
        )

    # A synthetic control's weights are a matrix of units that is nearly all zeros.
    weights = 8 * len(set(map(str, document["data"]["dict"]["units"]["tuple"]))) ** 2
    _refuse_above(unpacked, max_bytes or max(_ALLOWED_BYTES, _ALLOWED_RATIO * packed) + weights, name)

    @functools.cache
    def fetch(member: str) -> np.ndarray:
        return np.lib.format.read_array(io.BytesIO(_member(archive, member)), allow_pickle=False)

    cls = registry.method_class(document["name"])
    classes = pytrees.SHARED | dict(describe(cls).stored)
    if document["method"]["class"] not in classes and document["name"] in registry.BUILT_IN:
        classes = _with_stand_ins(classes, cls, document, name)
    method, fit, stored, timeline, seed = (
        pytrees.decode(document[part], classes, fetch)
        for part in ("method", "fit", "data", "timeline", "seed")
    )
    data = Dataset(
        timeline=_timeline(timeline),
        **{field: stored[field] for field in (*_DATA_FIELDS, *stored.keys() & _LATER_FIELDS)},
    )
    shape = (len(data.timeline), len(data.units))
    if not (isinstance(_innermost(method), cls) and isinstance(fit, Fit)):
        raise ValueError("it holds no method or no fit")
    if data.outcome.shape != shape or fit.effect.active.shape != shape[:1]:
        raise ValueError("its labels do not match its arrays")
    calibration = pytrees.decode(document.get("calibration", _NONE_STORED), classes, fetch)
    return {"fit": fit, "method": method, "data": data, "seed": seed, "calibration": calibration}


def _innermost(method: Any) -> Any:
    return _innermost(method.method) if describe(method).wrapped else method


def _with_stand_ins(classes: dict[str, type], cls: type, document: Any, name: str) -> dict[str, type]:
    """Release 0.2.0 saved a user's subclass under its parent's name. It opens as that parent."""
    own, own_fit = document["method"]["class"], document["fit"]["class"]
    message = (
        f"{name!r} was fitted by {own}, a subclass of {cls.__name__} whose code the file does not hold. The "
        f"results are that subclass's, but any refit will use {cls.__name__}."
    )
    warn([message], stacklevel=5)
    fit_class = next(x for x in describe(cls).stored.values() if issubclass(x, Fit))
    return {own: cls, own_fit: fit_class} | classes


def _timeline_parts(timeline: Timeline) -> dict[str, Any]:
    times, zone = timeline.times, getattr(timeline.times, "tz", None)
    return {
        "times": (times.tz_convert(None) if zone else times).to_numpy(),
        "zone": _zone_name(zone, times[-1]),
        "wall_zone": _zone_name(timeline.zone, times[-1]),
        **{name: getattr(timeline, name) for name in _TIMELINE_FIELDS},
    }


def _zone_name(zone: Any, time: Any) -> str | float | None:
    """Or else its offset at this time, in seconds."""
    named = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return zone and (named or zone.utcoffset(time.to_pydatetime().replace(tzinfo=None)).total_seconds())


def _zone(name: str | float | None) -> datetime.tzinfo | None:
    if isinstance(name, str):
        return zoneinfo.ZoneInfo(name)
    return None if name is None else datetime.timezone(datetime.timedelta(0, name))


def _timeline(parts: dict[str, Any]) -> Timeline:
    times, zone = pd.Index(parts["times"]), _zone(parts["zone"])
    return Timeline(
        times.tz_localize("UTC").tz_convert(zone) if zone else times,
        zone=_zone(parts.get("wall_zone")),
        **{name: parts[name] for name in _TIMELINE_FIELDS if name in parts},
    )
