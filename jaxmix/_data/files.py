"""From a path to text: compression, encodings, and files that are not text at all."""

import codecs
import gzip
import zlib
from pathlib import Path

from jaxmix._errors import DataError, DataWarning, warn

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": ("an Excel workbook or a zip archive", "pandas.read_excel"),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook", "pandas.read_excel"),
    b"PAR1\x15": ("a Parquet file", "pandas.read_parquet"),
}


def read_text(path: Path, encoding: str | None) -> str:
    """A file's text, with every line ended by a plain newline."""
    if not isinstance(encoding, str | None):
        raise DataError(f"encoding={encoding!r} is not the name of a code page, such as 'cp1252'.")
    data = _read_bytes(path)
    for signature, (kind, reader) in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise DataError(
                f"{path.name} is {kind}, and jaxmix reads only delimited text. Save the table as "
                f"CSV, or load it with {reader} and pass the frame."
            )
    text = _decode(data, path.name, encoding)
    # DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError(f"{path} is a folder. Give the path of a CSV file.")
        data = path.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except FileNotFoundError:
        where = "" if path.is_absolute() else f", which starts from {Path.cwd()}"
        raise DataError(f"There is no file {path}. Check the path{where}.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise DataError(f"{path.name} is a damaged gzip file. Copy or compress it again.") from None
    except OSError as error:
        raise DataError(f"Cannot read {str(path)[:200]}: {error.strerror}.") from None


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    marked = [codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    codec = marked[0] if marked else encoding or guess_encoding(data)
    try:
        text = data.decode(codec)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} of {name} is not {codec} text. Save the table as UTF-8 CSV, or name its "
            "encoding, as in encoding='cp1250'."
        ) from None
    except (LookupError, ValueError):
        raise DataError(
            f"encoding={encoding!r} is not known. Common ones are 'utf-8', 'cp1252' and 'cp1250'."
        ) from None
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise DataError(f"Line {line} of {name} has binary data. Save the table as UTF-8 CSV.")
    if codec == "cp1252" and encoding is None:
        warn(
            f"{name} is not UTF-8, so it was read as Western European Windows text. Check any "
            "accented labels, and pass encoding='cp1252', or the right code page, to confirm.",
            DataWarning,
        )
    return text


def guess_encoding(data: bytes) -> str:
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    start = data[:400]
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return codec
    try:
        data.decode()
    except UnicodeDecodeError:
        # Where accents are valid UTF-8 elsewhere, the file is damaged or mixed, not Windows text.
        if data.decode(errors="ignore").isascii():
            return "cp1252"
    return "utf-8"
