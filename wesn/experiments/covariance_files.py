"""Reading a square matrix from a NumPy file, or from a text table as people and spreadsheets save it."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from wesn.errors import InputError, require

SUFFIXES = (".npy", ".csv", ".tsv", ".txt", ".dat")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|sep=|```)")  # a spreadsheet's #DIV/0! is not one
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def read_matrix(path: Path) -> tuple[np.ndarray, list[str] | None]:
    """The matrix in a file, and the names of its columns if the file has them.

    A table may have a title, comments, a header and a column of row labels.
    """
    require(path.is_file(), f"{path} does not exist. Check the path.")
    if path.suffix.lower() != ".npy":
        return _read_table(path)
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False), None
    except (ValueError, EOFError) as error:
        raise InputError(f"Cannot read {path}: {error}. Save a numeric array with numpy.save.") from error


def _read_table(path: Path) -> tuple[np.ndarray, list[str] | None]:
    rows = _cells(path)
    require(rows, f"{path} is empty. Give a square table of numbers.")
    decimal_comma = any(re.fullmatch(r"[-+]?\d*,\d+([eE].*)?", cell) for _, row in rows for cell in row)
    if decimal_comma:
        _refuse_thousands(path, rows)

    def number(cell: str) -> float | None:
        try:
            return float(cell.replace(".", "x").replace(",", ".") if decimal_comma else cell)
        except ValueError:
            return None

    # The table starts at the first row with a number after what may be its label.
    width = len(rows[-1][1])
    first = next(
        (i for i, (_, row) in enumerate(rows) if any(number(cell) is not None for cell in row[1:] or row)), 0
    )
    body = rows[first:]
    # pandas and R number the columns and rows of a table that has no names.
    top = [number(cell) for cell in body[0][1] if cell]
    if len(body) == len(top) + 1 > 2 and top in (list(range(len(top))), list(range(1, len(body)))):
        body = body[1:]
    indices = [number(row[0]) for _, row in body]
    labelled = set(indices) == {None} or (
        width == len(body) + 1 and indices in (list(range(len(body))), list(range(1, width)))
    )
    values = []
    for line, row in body:
        require(
            len(row) - labelled == len(body),
            f"{path} has {len(body)} rows, but line {line} has {len(row) - labelled} values. "
            "Give a square table, with commas, semicolons, tabs or spaces between its numbers.",
        )
        values.append([number(cell) for cell in row[labelled:]])
        if None in values[-1]:
            cell = row[labelled + values[-1].index(None)]
            raise InputError(
                f"{path}, line {line}: {cell!r} is not a number. Write it as in 1234.5 or 1.2e-3."
            )
    headers = (row[-len(body) :] for _, row in rows[:first][::-1] if len(row) <= width)
    names = next((row for row in headers if len(set(row) - {""}) == len(body)), None)
    return np.array(values, dtype=float), names


def _refuse_thousands(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    commas = [(line, cell) for line, row in rows for cell in row if re.search(r"\d,\d", cell)]
    if commas and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise InputError(
            f"{path}, line {line}: the comma in {cell!r} may mark decimals or thousands. "
            "Save the table with decimal points and no thousands separators."
        )


def _cells(path: Path) -> list[tuple[int, list[str]]]:
    """The cells of each line that has any, with its number."""
    text = unicodedata.normalize("NFKC", _decode(path.read_bytes())).replace("\N{MINUS SIGN}", "-")
    text = re.sub("[\u200b\ufeff\x1a]", "", text)
    require("\0" not in text, f"{path} is not a text table. Save it as .npy, or as CSV in UTF-8.")
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"')]
    lines = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    last = lines[-1][1].strip() if lines else ""
    delimiter = next((mark for mark in ";\t|," if mark in last), " ")
    if delimiter == "," and re.fullmatch(r"[^\s,]+(,\d\S*)?( +[^\s,]+(,\d\S*)?)+", last):
        delimiter = " "  # decimal commas between spaces
    rows = []
    for n, line in lines:
        row = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        while row and not row[-1]:
            row.pop()
        rows.append((n, row))
    margin = min((next((i for i, cell in enumerate(row) if cell), 0) for _, row in rows), default=0)
    return [(n, row[margin:]) for n, row in rows if row]


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors="replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    return data.decode("utf-8-sig", errors="replace")  # digits are the same in every legacy code page
