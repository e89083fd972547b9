"""A download that is either whole and verified, or absent."""

import hashlib
import shutil
import tempfile
import urllib.request
from http.client import HTTPException
from pathlib import Path


def fetch(url: str, target: Path, md5: str) -> None:
    if target.exists():
        if _checksum(target) != md5:
            raise ValueError(f"{target} is not the file at {url}. Move it away, or download into another folder.")
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        partial = Path(scratch) / target.name
        try:
            with urllib.request.urlopen(url, timeout=60) as response, partial.open("wb") as file:
                shutil.copyfileobj(response, file)
        except (OSError, HTTPException) as error:
            raise OSError(f"Could not download {url} ({error}). Try again, or put the file at {target}.") from error
        if (found := _checksum(partial)) != md5:
            raise ValueError(f"{url} has the checksum {found}, not {md5}, so it was not kept. Try again.")
        partial.replace(target)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
