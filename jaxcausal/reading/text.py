"""Delimited text, in whatever encoding and with whatever separator it was saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterator

from jaxcausal.core.errors import DataError, option
from jaxcausal.reading import limits
from jaxcausal.reading.request import Request
from jaxcausal.reading.rows import Header, Row, find_header, from_rows, head_of
from jaxcausal.reading.table import Table

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = ",;\t|"


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 leave every other byte zero.
    even, odd = (data[offset:4000:2].count(0) for offset in (0, 1))
    if max(even, odd) > min(len(data), 4000) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and a notice if its encoding had to be assumed."""
    known = encoding or _marked_encoding(data)
    try:
        return data.decode(known or "utf-8"), ""
    except LookupError:
        raise DataError(f"There is no text encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        lenient = data.decode("utf-8", "replace")
        flaws = lenient.count("\ufffd")
        if not known and len(lenient) - len(lenient.encode("ascii", "ignore")) - flaws > 2 * flaws:
            raise DataError(
                f"The file is UTF-8 except on line {line}. Retype that line, or name the "
                f"{option('encoding')}."
            ) from None
        if known:
            raise DataError(
                f"Line {line} is not valid {known}. Name the file's encoding with {option('encoding')}."
            ) from None
    # The five bytes that the code page leaves undefined keep their own number, so names stay distinct.
    western = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
    return data.decode("latin-1").translate(western), (
        f"The file is not UTF-8 (see line {line}) and was read as Windows-1252. If names look wrong, give "
        f"its encoding, such as {option('encoding', 'cp1251')}."
    )


def _lines(text: str) -> Iterator[str]:
    """A piece at a time, since `StringIO` takes four bytes a character."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:stop], newline="")
        start = stop


def _check_lines(data: bytes) -> None:
    if max(data.count(b"\n"), data.count(b"\r")) > limits.MAX_LINES:
        raise limits.too_large(f"The file has more than the limit of {limits.MAX_LINES:,} lines")
    start = 0
    while len(data) - start > limits.MAX_LINE_BYTES:
        end = max(data.rfind(mark, start, start + limits.MAX_LINE_BYTES) for mark in (b"\n", b"\r"))
        if end < 0:
            line = data.count(b"\n", 0, start) + 1
            raise limits.too_large(
                f"Line {line} is longer than the limit of {limits.megabytes(limits.MAX_LINE_BYTES)}"
            )
        start = end + 1


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it without any error.
            if strict and reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise DataError(f"Line {line} opens a quote that it does not close, or is too long.") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    later_lines = [line for cell in cells for line in cell.splitlines()[1:]]
    like_rows = sum(line.count(delimiter) >= max(len(cells) - 1, 1) for line in later_lines)
    return like_rows > 0 and like_rows >= len(later_lines) - 1 and any(map(str.isdigit, later_lines[0]))


def read_text(data: bytes, request: Request) -> Table:
    _check_lines(data)
    text, assumed = decode(data, request.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if len(re.findall(r"[\x00-\x08]", text[:4000])) > 40:
        raise DataError("The file is not text. Save it as CSV, TSV, xlsx or Parquet.")

    def header(delimiter: str) -> Header:
        rows = _rows(text[:1_000_000], delimiter, strict=False)
        return find_header(head_of(rows), request)

    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text, re.IGNORECASE)
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda x: header(x).fit)
    if not header(delimiter).is_complete and header(" ").is_complete:  # As R's write.table saves it.
        delimiter = " "
    hint = assumed
    if header(delimiter).fit[1] == 1:
        hint = f"{assumed} Columns must be separated by commas, semicolons, tabs, bars or spaces.".lstrip()
    table = from_rows(_rows(text, delimiter, strict=True), request, delimiter=delimiter, hint=hint)
    if assumed:
        table.notices.insert(0, assumed)
    return table
