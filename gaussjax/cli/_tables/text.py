"""From a file's bytes to its lines."""

import codecs
import os
import sys
from collections.abc import Sequence

MOST_BYTES = 500_000_000
MOST_ROWS = 10_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "gbk", "cp932", "cp949", "big5", "mac_roman")
_FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\x93NUMPY": "a NumPy array",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF",
}
_HEAD = 65_536


def read_lines(
    path: str, encoding: str | None, names: Sequence[str], notes: list[str]
) -> list[str]:
    """The lines of a file, or of standard input for "-". `names` help to tell its code page."""
    text = _decode(_read_bytes(path), encoding, names, notes)
    # Python's csv module leaves two carriage returns when it is used carelessly on Windows.
    for end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(end, "\n")
    # Fixed-width exports pad with NULs, and DOS ends a file with Ctrl-Z.
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    if text.count("\n") > MOST_ROWS + 1:
        raise ValueError(f"The file has more rows than the limit of {MOST_ROWS:,}.")
    return text.split("\n")


def _read_bytes(path: str) -> bytes:
    too_large = ValueError(f"The file is larger than the limit of {MOST_BYTES // 10**6} MB.")
    if path != "-" and os.path.getsize(path) > MOST_BYTES:
        raise too_large
    # A pipe has no size, so the read is bounded too.
    if path == "-":
        data = sys.stdin.buffer.read(MOST_BYTES + 1)
    else:
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise too_large
    return data


def _decode(data: bytes, encoding: str | None, names: Sequence[str], notes: list[str]) -> str:
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise ValueError(f"The file is {kind}, not a text table. Save it as CSV.")
    if encoding := encoding or _wide_encoding(data):
        try:
            return data.decode(encoding)
        except LookupError:
            raise ValueError(f"--encoding {encoding!r} is unknown. Try cp1252.") from None
        except UnicodeDecodeError as error:
            row = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ValueError(
                f"Row {row} is not valid {encoding}. The file is cut short, or needs another "
                "--encoding."
            ) from None
    head = data[:_HEAD]
    if sum(map(head.count, (*range(1, 9), *range(14, 26)))) > len(head) / 100:
        raise ValueError("The file is binary, not a text table. Save it as CSV.")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return _decode_legacy(data, names, notes)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of digits give it away.
    lanes = [data[lane:_HEAD:4] for lane in range(4)]
    zeros = "".join("0" if lane.count(0) > len(lane) / 2 else "x" for lane in lanes)
    wide = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
    return wide.get(zeros)


def _decode_legacy(data: bytes, names: Sequence[str], notes: list[str]) -> str:
    """Digits are the same in every code page, so a wrong one can only misspell names."""
    if telling := [name.casefold() for name in names if not name.isascii()]:
        for page in _CODE_PAGES:
            head = data[:_HEAD].decode(page, "replace").casefold()
            if all(name in head for name in telling):
                try:
                    return data.decode(page)
                except UnicodeDecodeError:
                    continue
    notes.append("The file is not UTF-8, so cp1252 is assumed. If names look odd, pass --encoding.")
    # Byte by byte, since a file that was edited on two systems holds some of each.
    text = data.decode("utf-8", "surrogateescape")
    for byte in range(128, 256):
        text = text.replace(
            chr(0xDC00 + byte), bytes([byte]).decode("cp1252", "ignore") or chr(byte)
        )
    return text
