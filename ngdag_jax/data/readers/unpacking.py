"""Compressed files, and archives that hold a table."""

import bz2
import gzip
import importlib
import io
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from typing import IO, Any

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import quoted, quoted_list
from ngdag_jax.data.readers.table import Remarks

# Measurements shrink by a factor of 2 to 20, and sparse counts by up to about 100.
MAX_RATIO = 250
ALWAYS_UNPACKED = 8 * 2**20
ERRORS = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open} | {
    b"BZh%d1AY" % level: bz2.open for level in range(1, 10)
}
_MOST_LAYERS = 4
_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\.[^./]|Thumbs\.db$)")
_PROSE = re.compile(r"(^|/)(readme|licen[cs]e|citation)[^/]*$|\.(md|pdf|png|jpe?g|html?)$", re.I)
_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "META-INF/manifest.xml": "an OpenDocument file (ods)",
    "Index/Document.iwa": "an Apple Numbers or Pages document",
}


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading this format needs the package {module}. Install it with "
            f"`pip install {module}` (the extra ngdag-jax[{extra}]), or save the table as CSV."
        ) from None


def peek(stream: IO[bytes], size: int = 4096) -> bytes:
    start = stream.read(size)
    stream.seek(0)
    return start


def size_of(stream: IO[bytes]) -> int:
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    return size


def check_unpacked_size(unpacked: int, packed: int) -> None:
    if unpacked > ALWAYS_UNPACKED + MAX_RATIO * packed:
        raise InputError(
            f"This file unpacks to over {MAX_RATIO} times its size, far more than a table of "
            "measurements does, and could fill the memory. If you trust it, save it uncompressed."
        )


def unpack(stream: IO[bytes], stack: ExitStack, member: str | None, remarks: Remarks) -> IO[bytes]:
    """The innermost file. `member` chooses among the files of an archive."""
    size = size_of(stream)
    for _ in range(_MOST_LAYERS):
        try:
            inner = _open_layer(stream, size, member, remarks)
        except InputError:
            raise
        except (RuntimeError, ValueError) as error:  # an unknown method, or a damaged directory
            raise zipfile.BadZipFile(error) from error
        if inner is None:
            stream.seek(0)
            return stream
        copy = stack.enter_context(tempfile.SpooledTemporaryFile(ALWAYS_UNPACKED))  # noqa: SIM115
        with inner:
            while block := inner.read(2**20):
                copy.write(block)
                check_unpacked_size(copy.tell(), min(stream.tell(), size))
        copy.seek(0)
        stream = copy
    raise InputError("This is an archive of archives. Unpack it, and give the table's own file.")


def choose(names: list[str], wanted: str | None, what: str, remarks: Remarks) -> str:
    """One of the sheets, objects or files that a file holds."""
    if not names:
        raise InputError(f"The file holds no {what} with a table in it.")
    if wanted is not None and wanted not in names:
        raise InputError(
            f"--sheet names {quoted(wanted)}, but the {what}s with data are {quoted_list(names)}."
        )
    if wanted is None and len(names) > 1:
        remarks.warnings.append(
            f"Only the first {what}, {quoted(names[0])}, was read. Choose it or another "
            f"({quoted_list(names[1:])}) with --sheet."
        )
    chosen = names[0] if wanted is None else wanted
    remarks.notes.append(f"{what.capitalize()}: {quoted(chosen)}")
    return chosen


def _open_layer(stream: IO[bytes], size: int, member: str | None, remarks: Remarks) -> Any:
    start = peek(stream)
    for magic, decompressor in _COMPRESSIONS.items():
        if start.startswith(magic):
            return decompressor(stream)
    if start[257:263] in (b"ustar\0", b"ustar "):
        tar = tarfile.open(fileobj=stream, mode="r:")  # noqa: SIM115 (it owns no file)
        files = [entry.name for entry in tar if entry.isfile()]
        return _open_member(files, tar.extractfile, member, remarks)
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    try:
        archive = zipfile.ZipFile(stream)
    except zipfile.BadZipFile:
        is_workbook = re.search(rb"\[Content_Types\]|docProps/|xl/", start)
        what = "Excel workbook (xlsx)" if is_workbook else "zip archive"
        raise InputError(f"This is not a complete {what}. Download or save it again.") from None
    entries = {entry.filename: entry for entry in archive.infolist()}
    for name, what in _DOCUMENTS.items():
        if name in entries:
            raise InputError(f"This is {what}. Save the table as xlsx or CSV.")
    if any(entry.flag_bits & 1 for entry in entries.values()):
        raise InputError("This zip archive has a password. Unpack it, and give the table's file.")
    if "[Content_Types].xml" in entries:
        check_unpacked_size(sum(entry.file_size for entry in entries.values()), size)
        return None
    files = [name for name in entries if not name.endswith("/")]
    return _open_member(files, archive.open, member, remarks)


def _open_member(
    files: list[str], opener: Callable[[str], Any], member: str | None, remarks: Remarks
) -> Any:
    visible = [name for name in files if not _HIDDEN.search(name)]
    tables = [name for name in visible if name == member or not _PROSE.search(name)]
    if not tables:
        raise InputError(f"The archive holds no table, only {quoted_list(files) or 'folders'}.")
    if len(tables) > 1 and member is None:
        raise InputError(
            f"The archive holds {len(tables):,} files ({quoted_list(tables)}). Choose one with "
            "--sheet, or unpack it."
        )
    # With one file, --sheet is meant for the workbook inside.
    return opener(choose(tables, member if len(tables) > 1 else None, "file", remarks))
