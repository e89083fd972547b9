"""A download that is either whole and verified, or absent."""

import hashlib
import shutil
import tempfile
import time
import urllib.request
from collections.abc import Sequence
from http.client import HTTPException
from pathlib import Path

# Before each round over the mirrors.
PAUSES = (0.0, 1.0, 4.0)


def fetch(urls: Sequence[str], target: Path, md5: str) -> None:
    """From the first of several mirrors that delivers the file."""
    if target.exists():
        if _checksum(target) != md5:
            raise ValueError(f"{target} is not the file at {urls[0]}. Move it away, or download into another folder.")
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    failures = {}
    for pause in PAUSES:
        time.sleep(pause)
        for url in urls:
            try:
                return _download(url, target, md5)
            except (OSError, HTTPException) as error:
                failures[url] = f"{url} ({error})"
    tried = " or ".join(failures.values())
    raise OSError(f"Could not download {tried} in {len(PAUSES)} tries. Try later, or put the file at {target}.")


def _download(url: str, target: Path, md5: str) -> None:
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        partial = Path(scratch) / target.name
        with urllib.request.urlopen(url, timeout=30) as response, partial.open("wb") as file:
            shutil.copyfileobj(response, file)
        if (found := _checksum(partial)) != md5:
            raise OSError(f"its checksum is {found}, not {md5}")
        partial.replace(target)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
