"""What kind of file some bytes are, and what an archive holds."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxcausal.core.errors import DataError
from jaxcausal.reading import limits

_COMPRESSED: dict[str, Any] = {"gzip": gzip, "bzip2": bz2, "xz": lzma}
ARCHIVES = ("zip", *_COMPRESSED)
READ = (*ARCHIVES, "xlsx", "xls", "Parquet", "Stata", "JSON", "text")
_SPACE = rb"(?:\xef\xbb\xbf)?\s*"
_SIGNATURES = {
    "zip": rb"PK\x03\x04",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "JSON": _SPACE + rb'(?:\[\s*[\[{]|\{\s*"[^"]*"\s*:)',
    "HTML": _SPACE
    + rb"(?i:(?:<\?xml[^>]*>\s*|<!--.*?-->\s*)*<(?:!doctype html|html|head|body|meta|table|div|style)\b)",
    "XML": _SPACE + rb"<\?xml",
    "a web archive (MHTML)": rb"MIME-Version:",
    "a PDF": rb"%PDF",
    "an R data file": rb"RD[XA][23]\n|X\n\x00\x00\x00",
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\x00{12}\xc2\xea\x81|HEADER RECORD\*{7}",
    "an SQLite database": rb"SQLite format 3",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "an HDF5 file": rb"\x89HDF",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05][\x95c}\]]",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a tar archive": rb".{257}ustar[\x00 ]",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
}
# Documents that are zip archives, by a member of theirs.
_ZIPPED = {
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "[Content_Types].xml": "xlsx",
    "content.xml": "an OpenDocument file",
    "Index/Document.iwa": "a Numbers file",
    "study.json": "a saved study, which jc.load opens",
}
_MOST_MEMBERS = 20


def kind_of(data: bytes) -> str:
    """One of `READ`, or what to call a format that is not."""
    head = data[:2000]
    kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, head, re.DOTALL)), "text")
    if kind == "zip":
        try:
            members = set(zipfile.ZipFile(io.BytesIO(data)).namelist())
        except Exception:  # Its reader says what is wrong.
            return "xlsx"
        return next((inner for member, inner in _ZIPPED.items() if member in members), kind)
    return kind


def unpacked(data: bytes, kind: str) -> Iterator[tuple[str, bytes]]:
    """Each file of an archive, with its name."""
    too_large = limits.too_large(
        f"The archive unpacks to more than the limit of {limits.megabytes(limits.MAX_BYTES)}"
    )
    if kind in _COMPRESSED:
        content = _COMPRESSED[kind].open(io.BytesIO(data)).read(limits.MAX_BYTES + 1)
        if len(content) > limits.MAX_BYTES:
            raise too_large
        yield "", content
        return
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [
        x
        for x in archive.infolist()
        if not (x.is_dir() or re.search(r"(^|/)(\.(?!\.?/)|__MACOSX)", x.filename))
    ]
    if not 0 < len(members) <= _MOST_MEMBERS:
        raise DataError(
            f"The archive holds {len(members):,} files. Unpack it, and name the one with the table."
        )
    if sum(member.file_size for member in members) > limits.MAX_BYTES:
        raise too_large
    for member in members:
        if member.flag_bits & 1:
            raise DataError("The archive needs a password. Unpack it first.")
        yield member.filename, archive.open(member).read(member.file_size)
