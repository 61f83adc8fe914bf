"""Detects a truncated NetCDF 3 file, which the NetCDF library would pad with zeros in silence."""

import math
from pathlib import Path

from torchffbs.errors import InputError

_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def require_complete(path: Path) -> None:
    """Raises if a NetCDF 3 file is shorter than its header says. NetCDF 4 checks this by itself."""
    try:
        complete = path.stat().st_size >= _declared_size(path)
    except (EOFError, LookupError, OSError, ValueError):
        complete = False
    if not complete:
        raise InputError(f"{path.name} is truncated: it is shorter than its header says; fetch it again.")


def _declared_size(path: Path) -> int:
    with path.open("rb") as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return 0
        width = 8 if magic[3] == 5 else 4

        def number(size: int = width) -> int:
            raw = file.read(size)
            if len(raw) < size:
                raise EOFError
            return int.from_bytes(raw, "big")

        def skip(size: int) -> None:
            file.seek(size + -size % 4, 1)

        def entries() -> range:
            number(4)  # The tag that says what the list holds.
            return range(number())

        def skip_attributes() -> None:
            for _ in entries():
                skip(number())
                skip(_ITEM_SIZES[number(4)] * number())

        records, lengths = number(), []
        for _ in entries():
            skip(number())
            lengths.append(number())
        skip_attributes()
        ends, slabs = [0], []
        for _ in entries():
            skip(number())
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size = _ITEM_SIZES[number(4)] * math.prod(filter(None, shape))
            number()  # The stated size, which overflows for large variables.
            end = number(4 if magic[3] == 1 else 8) + size
            if shape[:1] == [0]:
                slabs.append((end, size))
            else:
                ends.append(end)
    if slabs and 0 < records < 2 ** (8 * width) - 1:
        stride = slabs[0][1] if len(slabs) == 1 else sum(size + -size % 4 for _, size in slabs)
        ends += [end + (records - 1) * stride for end, _ in slabs]
    return max(ends)
