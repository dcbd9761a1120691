"""Decode a text file as its author's editor or spreadsheet saved it."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from jaxpop.errors import InputError
from jaxpop.tables.limits import MAX_BYTES, MAX_STUDY_BYTES, require_within

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_CHARACTERS = [*map(chr, [*range(0x09), *range(0x0E, 0x1A), *range(0x1C, 0x20)])]
_LONGEST_WESTERN_ACCENT_RUN = 2


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, without a byte-order mark and with every line end as a line feed."""
    return decode(read_bytes(path, MAX_STUDY_BYTES), path, encoding)


def read_bytes(path: Path, most: int = MAX_BYTES) -> bytes:
    """The file's content, or an InputError that says why it cannot be opened."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    fix = "Split the data into several tables."
    try:
        require_within(most, path.stat().st_size, str(path), "bytes", fix)
        with path.open("rb") as file:
            blocks = [file.read(path.stat().st_size)]
            while block := file.read(2**20):  # a pipe does not tell its size
                blocks.append(block)
                require_within(most, sum(map(len, blocks)), str(path), "bytes", fix)
        return b"".join(blocks)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path and its permissions.") from None


def decode(data: bytes, path: Path, encoding: str | None = None, *, other_fix: str = "") -> str:
    """Text from the bytes of `path`. `other_fix` is offered in messages besides saving as UTF-8."""
    fix = f"Save the file as UTF-8{other_fix}."
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_wide_encoding(data)
    if encoding is None:
        text = _decode_utf8_or_western(data, path, fix)
    else:
        try:
            text = data.decode(encoding)
        except LookupError:
            raise InputError(f'{path}: encoding "{encoding}" is unknown. Use a name such as "cp1251".') from None
        except UnicodeDecodeError as error:
            line = len((data[: error.start].decode(encoding, "replace") + ".").splitlines())
            raise InputError(f"{path}, line {line}: the text is not valid {encoding}. {fix}") from None
    _reject_binary(text, path)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unmarked_wide_encoding(data: bytes) -> str | None:
    """Mostly-ASCII text in UTF-16 or UTF-32 gives itself away by where its zero bytes fall."""
    start = data[:4096]
    zeros = tuple(2 * start[offset::4].count(0) > len(start[offset::4]) for offset in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _reject_binary(text: str, path: Path) -> None:
    if found := [at for at in map(text.find, _CONTROL_CHARACTERS) if at >= 0]:
        line, character = text.count("\n", 0, min(found)) + 1, text[min(found)]
        raise InputError(
            f"{path} is not a text file: line {line} holds the control character {character!r}. Save it as plain text."
        )


def _decode_utf8_or_western(data: bytes, path: Path, fix: str) -> str:
    """Decide for each run of non-ASCII bytes, since a file edited on two systems can hold both."""
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    _reject_binary(data.decode("latin-1"), path)
    pieces = []
    for run in re.finditer(rb"[\x00-\x7f]+|[\x80-\xff]+", data):
        try:
            pieces.append(run[0].decode("utf-8"))
        except UnicodeDecodeError:
            western = run[0].decode("cp1252", "replace")
            # Whole words of such bytes are another script, whose code page the file does not reveal.
            if len(western) > _LONGEST_WESTERN_ACCENT_RUN or "\ufffd" in western:
                line = len(data[: run.end()].splitlines())
                raise InputError(
                    f"{path}, line {line}: the bytes {run[0][:8].hex(' ')} are in an unknown encoding. {fix}"
                ) from None
            pieces.append(western)
    return "".join(pieces)
