"""Unpacks a table's file and decodes its text, stopping as soon as it is too large."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from types import ModuleType

from torchffbs.base import memory_guard
from torchffbs.errors import InputError
from torchffbs.files.coordinates.names import resolve
from torchffbs.files.options import ReadOptions, as_typed, listing

TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".ods"}
BYTES_PER_CHARACTER = 8  # The text in two forms, its columns, and the arrays made from them.
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, options: ReadOptions) -> bytes:
    """Returns the table that a file holds, plain or packed with gzip, bzip2, xz or zip."""
    memory_guard.require_memory(
        BYTES_PER_CHARACTER * path.stat().st_size, f"{path.name} is too large; cut the table down"
    )
    raw = path.read_bytes()
    try:
        if raw.startswith(b"PK") and raw[2:4] in (b"\x03\x04", b"\x05\x06") and not is_workbook(raw):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                member = archive.getinfo(_member(archive, path, options))
                _require_room(member.file_size, path)
                raw = archive.read(member)
        for magic, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
            if raw.startswith(magic):
                raw = _inflate(raw, module, path)
        is_workbook(raw)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path.name} is truncated, damaged or encrypted; fetch it again.") from error
    if raw.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF", b"GRIB", b"II*\x00", b"MM\x00*")):
        raise InputError(f"{path.name} is a compressed grid; unpack it first.")
    return raw


def is_workbook(raw: bytes) -> bool:
    """Whether the bytes are a spreadsheet's own file. Most of those are zip archives."""
    if not raw.startswith(b"PK\x03\x04"):
        return raw.startswith(_OLD_EXCEL)
    return bool({"[Content_Types].xml", "content.xml"} & set(zipfile.ZipFile(io.BytesIO(raw)).namelist()))


def decode(raw: bytes, path: Path, options: ReadOptions, notes: list[str]) -> str:
    """Returns text whose lines end with a line feed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), options.encoding)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{path.name} is not {encoding} text; give its encoding, as encoding=cp1252.") from error
        # Digits are the same in every code page, so a wrong guess can only garble labels.
        notes.append(f"{path.name} is not UTF-8 and was read as cp1252; if names look wrong, give encoding=.")
        text = raw.decode("cp1252", errors="replace")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "").replace("\u200b", "")
    if "\x00" in text:
        raise InputError(f"{path.name} is neither a grid nor a table; convert it to NetCDF, CSV or xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _member(archive: zipfile.ZipFile, path: Path, options: ReadOptions) -> str:
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not PurePosixPath(name).name.lower().startswith((".", "readme", "licen"))
    ]
    tables = [name for name in names if PurePosixPath(name.lower().removesuffix(".gz")).suffix in TABLE_SUFFIXES]
    tables = tables or names[: len(names) == 1]
    short = {PurePosixPath(name).name: name for name in tables}
    if not tables or len(short) < len(tables):
        raise InputError(f"{path.name} holds {listing(names)}; unpack it first.")
    if wanted := options.selection().get("file"):
        return short[resolve("select", wanted, short)]
    if len(tables) > 1:
        choice = as_typed("select", f"file:{next(iter(short))}")
        raise InputError(f"{path.name} holds several tables: {listing(short)}; unpack it, or choose one with {choice}.")
    return tables[0]


def _require_room(size: float, path: Path) -> None:
    if BYTES_PER_CHARACTER * size > (free := memory_guard.available_memory()):
        raise InputError(
            f"{path.name} unpacks to at least {size / 1e9:,.2f} GB of text, which is too much to parse in the "
            f"{free / 1e9:,.1f} GB of memory that is free; cut the table down."
        )


def _inflate(raw: bytes, module: ModuleType, path: Path) -> bytes:
    packed, unpacked = io.BytesIO(raw), io.BytesIO()
    with module.open(packed) as stream:
        while piece := stream.read(2**24):
            unpacked.write(piece)
            # These formats state no size, so the part that is read foretells it. The rest may pack half as well.
            _require_room(unpacked.tell() * (1 + 0.5 * (len(raw) - packed.tell()) / packed.tell()), path)
    return unpacked.getvalue()
