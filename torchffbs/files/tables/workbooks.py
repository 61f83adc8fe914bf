"""Reads the sheets of a workbook as rows of text."""

import io
import re
import zipfile
from pathlib import Path

from torchffbs.base.memory_guard import require_memory
from torchffbs.errors import InputError

_FILLED_CELL = re.compile(rb'\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)><(?!/)')


def read_sheets(raw: bytes, path: Path) -> dict[str, list[list[str]]]:
    """Returns each sheet's rows, by the sheet's name."""
    from python_calamine import CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            _require_room(zipfile.ZipFile(io.BytesIO(raw)), path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        return {
            name: [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
            for name, sheet in sheets.items()
            if sheet.height
        }
    except (InputError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in the compiled reader is no Exception.
        raise InputError(f"{path.name} is not a whole workbook, or is encrypted; save it again.") from error


def _require_room(archive: zipfile.ZipFile, path: Path) -> None:
    """The reader holds the whole rectangle up to the furthest filled cell, and ends the process if it cannot."""
    unpacked = sum(member.file_size for member in archive.infolist())
    require_memory(6 * unpacked, f"{path.name} unpacks to {unpacked / 1e9:,.2f} GB; cut the workbook down")
    for name in archive.namelist():
        if "worksheets/" in name and name.endswith(".xml") and (cells := _FILLED_CELL.findall(archive.read(name))):
            letters = max({column for column, _ in cells}, key=lambda column: (len(column), column))
            columns = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
            rows = max(int(row) for _, row in cells)
            remedy = f"{path.name} has values as far as {letters.decode()}{rows}; delete stray cells, or export CSV"
            require_memory(100 * rows * columns, remedy)


def _text(cell: object) -> str:
    """A workbook stores every number as a float, though 2020 is a year and 101 a station."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    # A fourth decimal proves that the point in 1.234 separates no thousands.
    return f"{cell!r}0" if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(cell)) else str(cell)
