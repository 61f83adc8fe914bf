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

# The memory that parsing takes: the text in two forms, its columns, and the arrays made from them.
_BYTES_PER_CHARACTER = 8
# What the modules that unpack raise on a damaged or encrypted file.
_DAMAGE_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# So many bytes are unpacked between two checks of the memory.
_CHUNK_BYTES = 2**24

# The first bytes of each kind of file.
_ZIP_START = b"PK\x03\x04"
_EMPTY_ZIP_START = b"PK\x05\x06"
_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
_GRID_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF", b"GRIB", b"II*\x00", b"MM\x00*")
_COMPRESSION_BY_START = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# The byte-order mark of UTF-32 starts with that of UTF-16, so it is tried first.
_ENCODING_BY_START = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, options: ReadOptions) -> bytes:
    """Returns the table that a file holds, plain or packed with gzip, bzip2, xz or zip."""
    needed_bytes = _BYTES_PER_CHARACTER * path.stat().st_size
    memory_guard.require_memory(needed_bytes, f"{path.name} is too large; cut the table down")
    raw = path.read_bytes()
    try:
        if raw.startswith((_ZIP_START, _EMPTY_ZIP_START)) and not is_workbook(raw):
            raw = _unzip(raw, path, options)
        for start, module in _COMPRESSION_BY_START.items():
            if raw.startswith(start):
                raw = _decompress(raw, module, path)
        is_workbook(raw)  # This raises on a damaged workbook that was packed, which is best reported here.
    except InputError:
        raise
    except _DAMAGE_ERRORS as error:
        raise InputError(f"{path.name} is truncated, damaged or encrypted; fetch it again.") from error
    if raw.startswith(_GRID_STARTS):
        raise InputError(f"{path.name} is a compressed grid; unpack it first.")
    return raw


def is_workbook(raw: bytes) -> bool:
    """Whether the bytes are a spreadsheet's own file. Most of those are zip archives."""
    if not raw.startswith(_ZIP_START):
        return raw.startswith(_OLD_EXCEL_START)
    members = zipfile.ZipFile(io.BytesIO(raw)).namelist()
    return "[Content_Types].xml" in members or "content.xml" in members


def decode(raw: bytes, path: Path, options: ReadOptions, notes: list[str]) -> str:
    """Returns the text of a file, with lines that end with a line feed."""
    encoding = _known_encoding(raw, options)
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{path.name} is not {encoding} text; give its encoding, as encoding=cp1252.") from error
        # Digits are the same in every code page, so a wrong guess can only garble labels.
        notes.append(f"{path.name} is not UTF-8 and was read as cp1252; if names look wrong, give encoding=.")
        text = raw.decode("cp1252", errors="replace")

    text = text.rstrip("\x00\x1a")  # Padding, and the end-of-file mark of DOS.
    text = text.replace("\ufeff", "").replace("\u200b", "")  # These have no width, so the user cannot see them.
    if "\x00" in text:
        raise InputError(f"{path.name} is neither a grid nor a table; convert it to NetCDF, CSV or xlsx.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text


def _known_encoding(raw: bytes, options: ReadOptions) -> str | None:
    """Returns the encoding that a byte-order mark, the user or a pattern of zero bytes shows, in that order."""
    for start, encoding in _ENCODING_BY_START.items():
        if raw.startswith(start):
            return encoding
    if options.encoding is not None:
        return options.encoding
    # In UTF-16, every other byte of plain text is zero.
    opening = raw[:200]
    if opening.count(0) <= len(opening) / 4:
        return None
    zeros_come_second = opening[1::2].count(0) > opening[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _unzip(raw: bytes, path: Path, options: ReadOptions) -> bytes:
    """Returns the table in a zip archive."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        member = archive.getinfo(_choose_member(archive, path, options))
        _require_room(member.file_size, path)
        return archive.read(member)


def _choose_member(archive: zipfile.ZipFile, path: Path, options: ReadOptions) -> str:
    """Returns the file in an archive that `select` names, or else its only table."""
    members = [member for member in archive.namelist() if _may_hold_data(member)]
    tables = [member for member in members if _has_table_suffix(member)]
    if not tables and len(members) == 1:
        tables = members
    by_file_name = {PurePosixPath(member).name: member for member in tables}
    if not tables or len(by_file_name) < len(tables):
        raise InputError(f"{path.name} holds {listing(members)}; unpack it first.")

    if wanted := options.selection().get("file"):
        return by_file_name[resolve("select", wanted, by_file_name)]
    if len(tables) > 1:
        choice = as_typed("select", f"file:{next(iter(by_file_name))}")
        raise InputError(
            f"{path.name} holds several tables: {listing(by_file_name)}; unpack it, or choose one with {choice}."
        )
    return tables[0]


def _may_hold_data(member: str) -> bool:
    """Whether a member of an archive is neither a folder, a hidden file, a README nor a licence."""
    file_name = PurePosixPath(member).name.lower()
    return not member.endswith("/") and not file_name.startswith((".", "readme", "licen"))


def _has_table_suffix(member: str) -> bool:
    """Whether a member of an archive is named as a table, which may itself be packed with gzip."""
    return PurePosixPath(member.lower().removesuffix(".gz")).suffix in TABLE_SUFFIXES


def _require_room(size: float, path: Path) -> None:
    """Raises unless a text of `size` bytes can be parsed in the memory that is free."""
    free = memory_guard.available_memory()
    if _BYTES_PER_CHARACTER * size > free:
        raise InputError(
            f"{path.name} unpacks to at least {size / 1e9:,.2f} GB of text, which is too much to parse in the "
            f"{free / 1e9:,.1f} GB of memory that is free; cut the table down."
        )


def _decompress(raw: bytes, module: ModuleType, path: Path) -> bytes:
    """Unpacks bytes with `module`, which is gzip, bz2 or lzma, and raises as soon as they promise to be too many."""
    packed = io.BytesIO(raw)
    unpacked = io.BytesIO()
    with module.open(packed) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            unpacked.write(chunk)
            # These formats state no size, so the part that is read foretells it. The rest may pack half as well.
            unread_bytes = len(raw) - packed.tell()
            expected_size = unpacked.tell() * (1 + 0.5 * unread_bytes / packed.tell())
            _require_room(expected_size, path)
    return unpacked.getvalue()
