"""From a path or bytes to a sheet. The content decides the format; the name does not."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path

from minvar.errors import DataError
from minvar.marketdata.readers.limits import LIMITS, check_limit
from minvar.marketdata.readers.parquet import parquet_sheet
from minvar.marketdata.readers.sheet import Sheet
from minvar.marketdata.readers.text import text_sheet
from minvar.marketdata.readers.workbook import workbook_sheet
from minvar.marketdata.table import ReadOptions

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"%PDF": "a PDF document",
    b"\xfd7zXZ": "an xz archive",
    b"BZh9": "a bzip2 archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
}


def file_name(path: Path) -> str:
    """The name as text that can be stored, even if the file system's bytes are not UTF-8."""
    return (path.name or path.resolve().name).encode(errors="replace").decode()


def file_content(path: Path) -> bytes:
    try:
        check_limit(file_name(path), "bytes", size := path.stat().st_size)
        with path.open("rb") as file:
            content = file.read() if size else file.read(LIMITS["bytes"] + 1)  # A pipe has no size.
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    return content


def open_sheet(content: bytes, source: str, options: ReadOptions) -> Sheet:
    check_limit(source, "bytes", len(content))
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _gunzip(content, source)
        if content.startswith(b"PK\x03\x04"):
            if (member := _unzip(content, source)) is None:
                return workbook_sheet(content, source, options.sheet)
            content = member
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise DataError(
            f"{source} cannot be unpacked; it is cut off or damaged ({error}). "
            "Copy or download it again."
        ) from None
    if content.startswith(b"PAR1"):
        return parquet_sheet(content, source)
    for start, name in _UNSUPPORTED.items():
        if content.startswith(start):
            raise DataError(f"{source} is {name}. Give the table as CSV, xlsx or Parquet.")
    return text_sheet(content, source, options.encoding)


def _gunzip(content: bytes, source: str) -> bytes:
    """Measure first, so that a small file that unpacks to gigabytes takes no memory."""
    with gzip.open(io.BytesIO(content)) as file:
        while file.read(2**20):
            check_limit(source, "bytes", file.tell(), state=" unpacked")
        size = file.tell()
        file.seek(0)
        return file.read(size)


def _unzip(content: bytes, source: str) -> bytes | None:
    """The archive's one file, or None if the archive is a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not member.filename.startswith("__MACOSX")
        ]
        check_limit(source, "bytes", sum(member.file_size for member in members), state=" unpacked")
        if "[Content_Types].xml" in archive.namelist():
            return None
        if len(members) != 1:
            raise DataError(
                f"{source} is an archive of {len(members)} files. Unpack it and give the folder; "
                "if it is a spreadsheet, save it as xlsx or CSV."
            )
        with archive.open(members[0]) as file:
            return file.read(members[0].file_size)
