"""From a path to bytes, and from bytes to text."""

import codecs
import io
import itertools
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import FilePath
from ngdag_jax.data.names import nearest, quoted
from ngdag_jax.data.readers import unpacking
from ngdag_jax.data.readers.table import Remarks
from ngdag_jax.data.readers.unpacking import peek

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_BYTES = bytes([*range(9), *range(14, 26)])


@contextmanager
def open_bytes(source: FilePath, member: str | None, remarks: Remarks) -> Iterator[IO[bytes]]:
    """Open a file, unpacked and seekable. Errors raised meanwhile get the file's name."""
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (the Path method raises on "~name")
    if "://" in str(source):
        raise InputError(f"{source} is an address, not a file. Download it, and give its path.")
    if "\0" in str(source) or "\n" in str(source):
        raise InputError(f"{quoted(source)} is not a path. Give the name of a file.")
    try:
        if path.is_dir():
            raise InputError("This is a folder. Give the path of a file.")
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(path.open("rb"))
            if not stream.seekable():
                stream = io.BytesIO(stream.read())
            yield unpacking.unpack(stream, stack, member, remarks)
    except FileNotFoundError:
        raise InputError(f"There is no file {source}. {_suggest_file(path)}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__
    except (OSError, *unpacking.ERRORS) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {source}: {reason}. Check that the file is readable and complete."
        ) from error


def text_lines(stream: IO[bytes], encoding: str | None, remarks: Remarks) -> Iterator[str]:
    """The lines of a text file, whatever ends them."""
    return itertools.chain.from_iterable(_line_blocks(stream, encoding, remarks))


def _line_blocks(stream: IO[bytes], encoding: str | None, remarks: Remarks) -> Iterator[list[str]]:
    guessed = False
    if encoding is None:
        encoding, guessed = _detect_encoding(stream)
    remarks.notes.append(f"Encoding: {encoding}")
    try:
        text = io.TextIOWrapper(stream, encoding=encoding, newline=None)
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {quoted(encoding)} is unknown. Examples are utf-8, cp1252 and shift_jis."
        ) from None
    try:
        count = 0
        while lines := text.readlines(2**18):
            if not all(map(str.isascii, lines)) or "\x1a" in lines[-1]:
                if guessed and (odd := next(itertools.filterfalse(str.isascii, lines), None)):
                    guessed = False
                    number = count + lines.index(odd) + 1
                    remarks.warnings.append(_guessed_encoding(odd, number, encoding))
                # Joined files have a byte-order mark on later lines, and DOS ends with Ctrl-Z.
                lines = [line.strip("\ufeff\x1a") for line in lines]
            count += len(lines)
            yield lines
    except UnicodeError as error:
        raise InputError(
            f"The file is not valid {encoding} text ({error}). Save it again as UTF-8, or name "
            "its encoding with --encoding."
        ) from None
    finally:
        if not stream.closed:
            text.detach()


def _detect_encoding(stream: IO[bytes]) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess."""
    start = peek(stream)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding, False
    # Digits and separators have a zero byte in UTF-16, always on the same side.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return ("utf-16-be" if even > odd else "utf-16-le"), False
    if 0 in start or len(start.translate(None, _CONTROL_BYTES)) < 0.98 * len(start):
        raise InputError(
            "This is not text, nor any binary format that is known here. Export the table as CSV."
        )
    for encoding in ("utf-8", "cp1252"):
        if _decodes(stream, encoding):
            return encoding, encoding != "utf-8"
    return "latin-1", True


def _decodes(stream: IO[bytes], encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while block := stream.read(2**18):
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    finally:
        stream.seek(0)
    return True


def _guessed_encoding(line: str, number: int, encoding: str) -> str:
    first = next(place for place, letter in enumerate(line) if not letter.isascii())
    excerpt = line[max(0, first - 12) : first + 13].strip()
    return (
        f"The file is not UTF-8, and was read as Western European text ({encoding}), so that "
        f"line {number} has {quoted(excerpt)}. If that is garbled, name the code page with "
        "--encoding, or save the file as UTF-8."
    )


def _suggest_file(path: Path) -> str:
    try:
        match = nearest(path.name, [other.name for other in path.parent.iterdir()], cutoff=0.75)
    except OSError:
        match = None
    if match is None or match == path.name:
        return "Check the path."
    return f"Did you mean {path.with_name(match)}?"
