"""Finding a config by name or by path."""

import json
from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).resolve().parent.parent
# Inside the package in a wheel, and beside it in a checkout.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def find_config(name: str, folder: Path = SHIPPED) -> Path:
    if (path := Path(name).expanduser()).is_file():
        return path
    shipped = {path.stem: path for path in sorted(folder.glob("*.yaml")) if path.stem != "sweep"}
    if found := shipped.get(name.removesuffix(".yaml").replace("-", "_")):
        return found
    raise FileNotFoundError(f"{name!r} is neither a file nor a shipped config. Those are: {', '.join(shipped)}.")


def read_config(path: Path) -> dict[str, Any]:
    data = path.read_bytes()
    try:
        config = yaml.safe_load(data.decode(json.detect_encoding(data)))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold keys and values, like the shipped configs in {SHIPPED}.")
    return config
