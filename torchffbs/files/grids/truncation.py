"""Detects a truncated NetCDF 3 file, which the NetCDF library would pad with zeros in silence."""

import math
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

from torchffbs.errors import InputError

# The bytes in one value, by the format's code for its type.
_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def require_complete(path: Path) -> None:
    """Raises if a NetCDF 3 file is shorter than its header says. NetCDF 4 checks this by itself."""
    try:
        complete = path.stat().st_size >= _declared_size(path)
    except (EOFError, LookupError, OSError, ValueError):
        complete = False
    if not complete:
        raise InputError(f"{path.name} is truncated: it is shorter than its header says; fetch it again.")


class _StoredVariable(NamedTuple):
    """Where the values of a variable lie in a file, in bytes.

    Attributes:
        end: The offset just after the values, or after those of the first record.
        size: The length of the values, or of those in one record.
        has_records: Whether the variable runs along the unlimited dimension, whose entries are called records.
    """

    end: int
    size: int
    has_records: bool


class _HeaderReader:
    """Reads the entries of a NetCDF 3 header in the order in which they are stored.

    Attributes:
        file: The open file, at the next entry.
        count_size: The bytes in a count or a length, which depend on the version of the format.
        offset_size: The bytes in an offset into the file, which also depend on it.
    """

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_size = 8 if version == 5 else 4
        self.offset_size = 4 if version == 1 else 8

    def read_count(self) -> int:
        """Reads a count, a length, or the number of a dimension."""
        return self._read_integer(self.count_size)

    def read_dimensions(self) -> list[int]:
        """Reads the length of each dimension. The unlimited one has length 0."""
        lengths = []
        for _ in range(self._read_list_length()):
            self._skip_name()
            lengths.append(self.read_count())
        return lengths

    def skip_attributes(self) -> None:
        """Passes over a list of attributes."""
        for _ in range(self._read_list_length()):
            self._skip_name()
            item_size = self._read_item_size()
            self._skip(item_size * self.read_count())

    def read_variables(self, dimension_lengths: list[int]) -> list[_StoredVariable]:
        """Reads where the values of each variable lie."""
        variables = []
        for _ in range(self._read_list_length()):
            self._skip_name()
            rank = self.read_count()
            shape = [dimension_lengths[self.read_count()] for _ in range(rank)]
            self.skip_attributes()
            size = self._read_item_size() * math.prod(length for length in shape if length)
            self.read_count()  # The stated size, which overflows for large variables.
            start = self._read_integer(self.offset_size)
            variables.append(_StoredVariable(end=start + size, size=size, has_records=shape[:1] == [0]))
        return variables

    def _read_integer(self, size: int) -> int:
        raw = self.file.read(size)
        if len(raw) < size:
            raise EOFError
        return int.from_bytes(raw, "big")

    def _read_list_length(self) -> int:
        self._read_integer(4)  # The tag that says what the list holds.
        return self.read_count()

    def _read_item_size(self) -> int:
        return _ITEM_SIZES[self._read_integer(4)]

    def _skip_name(self) -> None:
        self._skip(self.read_count())

    def _skip(self, size: int) -> None:
        self.file.seek(_padded(size), os.SEEK_CUR)


def _declared_size(path: Path) -> int:
    """Returns the bytes that a NetCDF 3 file must have by its header, or 0 for a file of another format."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return 0
        header = _HeaderReader(file, version=magic[3])
        records = header.read_count()
        dimension_lengths = header.read_dimensions()
        header.skip_attributes()
        variables = header.read_variables(dimension_lengths)

    ends = [variable.end for variable in variables if not variable.has_records]
    record_variables = [variable for variable in variables if variable.has_records]
    unknown_records = 2 ** (8 * header.count_size) - 1  # A file that is written as a stream states this count.
    if record_variables and 0 < records < unknown_records:
        if len(record_variables) == 1:  # The format pads no record of a single variable.
            record_size = record_variables[0].size
        else:
            record_size = sum(_padded(variable.size) for variable in record_variables)
        ends += [variable.end + (records - 1) * record_size for variable in record_variables]
    return max(ends, default=0)


def _padded(size: int) -> int:
    """Rounds a number of bytes up to a multiple of four, as the format does."""
    return size + -size % 4
