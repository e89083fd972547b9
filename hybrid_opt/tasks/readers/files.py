"""From a path to bytes or text, however the file was compressed and encoded."""

import bz2
import gzip
import json
import zlib
from pathlib import Path

from hybrid_opt.curvature.sizes import require_memory

_CHUNK = 2**24


def read_bytes(path: Path) -> bytes:
    """Compression is told from the first bytes, since browsers unpack files and keep their names."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    with path.open("rb") as raw:
        magic = raw.read(3)
    opener = gzip.open if magic[:2] == b"\x1f\x8b" else bz2.open if magic == b"BZh" else open
    chunks: list[bytes] = []
    try:
        with opener(path, "rb") as file:
            while chunk := file.read(_CHUNK):
                chunks.append(chunk)
                require_memory(4 * _CHUNK * len(chunks), f"Reading {path}", "use a smaller file")
    except (EOFError, zlib.error, OSError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy or download it again.") from error
    return b"".join(chunks)


def read_lines(path: Path) -> list[str]:
    """Lines with their endings made uniform. Only labels can be outside ASCII, so a legacy code page does no harm."""
    data = read_bytes(path)
    # JSON's sniffing covers byte-order marks, and UTF-16 and UTF-32 without one.
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8"):
            raise ValueError(f"{path}, byte {error.start}: the {encoding} text is truncated or damaged.") from error
        text = data.decode("latin-1")
    text = text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as CSV, in LIBSVM format or as .npz.")
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    return text.replace("\u2212", "-").replace("\xa0", " ").split("\n")
