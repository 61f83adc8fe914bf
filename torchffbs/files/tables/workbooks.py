"""Reads the sheets of a workbook as rows of text."""

import io
import re
import zipfile
from pathlib import Path

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError

# In a sheet's XML, the column's letters and the row's number of a cell that holds something, and is not just formatted.
_FILLED_CELL = re.compile(rb'\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)><(?!/)')


def read_sheets(raw: bytes, path: Path) -> dict[str, list[list[str]]]:
    """Returns the rows of each sheet that has any, by the sheet's name."""
    from python_calamine import CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            _require_room(zipfile.ZipFile(io.BytesIO(raw)), path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {}
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            if sheet.height:
                sheets[name] = [_row_text(row) for row in sheet.to_python(skip_empty_area=False)]
        return sheets
    except (InputError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in the compiled reader is no Exception.
        raise InputError(f"{path.name} is not a whole workbook, or is encrypted; save it again.") from error


def _require_room(archive: zipfile.ZipFile, path: Path) -> None:
    """Raises unless a workbook fits in memory.

    The reader holds the whole rectangle up to the furthest filled cell, and ends the process if it cannot.
    """
    unpacked_bytes = sum(member.file_size for member in archive.infolist())
    require_memory(6 * unpacked_bytes, f"{path.name} unpacks to {unpacked_bytes / 1e9:,.2f} GB; cut the workbook down")
    for name in archive.namelist():
        if "worksheets/" not in name or not name.endswith(".xml"):
            continue
        cells = _FILLED_CELL.findall(archive.read(name))
        if not cells:
            continue
        last_column = max({letters for letters, _ in cells}, key=_column_number)
        last_row = max(int(row) for _, row in cells)
        corner = f"{last_column.decode()}{last_row}"
        remedy = f"{path.name} has values as far as {corner}; delete stray cells, or export CSV"
        require_memory(100 * last_row * _column_number(last_column), remedy)


def _column_number(letters: bytes) -> int:
    """Returns the number of a spreadsheet's column: 1 for A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + (letter - ord("A") + 1)
    return number


def _row_text(row: list) -> list[str]:
    """Returns the cells of a row as a text file would hold them."""
    return [_cell_text(cell) for cell in row]


def _cell_text(cell: object) -> str:
    """Returns a cell as a text file would hold it."""
    if isinstance(cell, float):
        # A workbook stores every number as a float, though 2020 is a year and 101 a station.
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        # A fourth decimal proves that the point in 1.234 separates no thousands.
        if re.fullmatch(r"-?\d+\.\d{3}", repr(cell)):
            return f"{cell!r}0"
    return str(cell)
