"""CSV files of stamped rows, as programs and spreadsheets write them."""

import csv
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from pfslam_ros.core import limits
from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.io.text_files import read_text

_STAMP = re.compile(r"[0-9]{1,19}([.,][0-9]{1,25})?([eE]\+?[0-9]{1,2})?")
_COARSEST_STAMP_NS = 100_000


@dataclass(frozen=True)
class Table:
    path: Path
    lines: list[int]
    stamps_ns: list[int]
    cells: list[list[str]]  # those after the stamp
    step_ns: int  # what a spreadsheet has rounded the stamps to

    def numbers(self) -> Array:
        try:
            return np.array([[cell.replace(",", ".") for cell in row] for row in self.cells], float)
        except ValueError:
            line, cell = next(
                (n, c) for n, row in zip(self.lines, self.cells, strict=True) for c in row if not _is_number(c)
            )
            raise PfslamError(f"{self.path}, line {line}: '{cell[:40]}' is not a number") from None

    def require_exact_stamps(self) -> None:
        if self.step_ns > _COARSEST_STAMP_NS:
            raise PfslamError(
                f"{self.path}: the stamps are in scientific notation and rounded to {self.step_ns * 1e-9:g} s, "
                "so the times are lost; use the file as it was before a spreadsheet saved it"
            )


def read_table(path: Path, columns: int) -> Table:
    """Lines before the first row of data are its heading."""
    lines = read_text(path, limits.TABLE_BYTES).split("\n")
    numbered = [(number, line) for number, line in enumerate(lines, start=1) if line.strip(' \t,;"\x1a')]
    numbered = [(number, line) for number, line in numbered if not line.lstrip(' "').startswith("#")]
    last = numbered[-1][1] if numbered else ""
    delimiter = next((mark for mark in ";\t|" if mark in last.strip()), ",")
    rows: list[tuple[int, list[str]]] = []
    for number, line in numbered:
        cells = _cells(line, delimiter)
        if not rows and (not _STAMP.fullmatch(cells[0]) or not any(cells[1:])):
            continue
        if len(cells) < columns or any(cells[columns:]) or not _STAMP.fullmatch(cells[0]):
            raise PfslamError(
                f"{path}, line {number}: expected a stamp in ns and {columns - 1} more value(s), not '{line[:60]}'"
            )
        rows.append((number, cells))
    if not rows:
        raise PfslamError(f"{path} has no rows of data: {columns} values each, the first a stamp in nanoseconds")
    stamps = [Decimal(cells[0].replace(",", ".")) for _, cells in rows]
    for (number, cells), stamp in zip(rows, stamps, strict=True):
        if stamp >= 2**62 or (stamp < 10**12 and stamp != int(stamp)):
            raise PfslamError(f"{path}, line {number}: '{cells[0]}' is not a stamp in nanoseconds")
    step_ns = 10 ** min((power for stamp in stamps if (power := int(stamp.as_tuple().exponent)) > 0), default=0)
    return Table(path, [n for n, _ in rows], list(map(int, stamps)), [cells[1:columns] for _, cells in rows], step_ns)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    try:
        np.array(cell.replace(",", "."), float)
    except ValueError:
        return False
    return True
