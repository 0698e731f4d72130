"""The one place where a user's file becomes text, and where shipped files are found."""

import codecs
from pathlib import Path

from tpm.errors import InputError
from tpm.notes import note

MAX_FILE_BYTES = 64 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(file: Path, *, or_windows_1252: bool = False) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with any line ends, as text with `\\n` and no byte order mark.

    Spreadsheets and older data sets use Windows-1252, which a caller may accept as a last resort.
    """
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file) from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB", file)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if not or_windows_1252 or encoding != "utf-8-sig" or b"\0" in data:
            name = encoding.removesuffix("-sig").upper()
            raise InputError(f"is not {name} text; save it as UTF-8", file, line) from None
        note("is not UTF-8, so the file is read as Windows-1252", file, line)
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Our formats all begin with an ASCII character, whose zero byte gives UTF-16 away.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0", 0, 2), "utf-8-sig")


def shipped(name: str) -> Path:
    """Find a top-level folder such as `bpf`: inside an installed wheel, or in the checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "shipped" / name
    return installed if installed.exists() else package.parents[1] / name
