import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FLOORS = [
    "curvature",
    "solver",
    "optim",
    "runtime",
    "methods",
    "policy",
    "causes",
    "reporting",
    "engine",
    "hosts",
    "tasks",
    "paper",
    "command",
]


@pytest.mark.parametrize("floor", FLOORS)
def test_imports_point_down_and_the_mathematics_is_free_of_lightning(floor):
    forbidden = [f"hybrid_opt.{name}" for name in FLOORS[FLOORS.index(floor) + 1 :]]
    forbidden += ["lightning", "pytorch_lightning"] * (FLOORS.index(floor) < FLOORS.index("hosts"))
    nodes = [n for path in (ROOT / "hybrid_opt" / floor).rglob("*.py") for n in ast.walk(ast.parse(path.read_bytes()))]
    imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert imported
    assert [name for name in imported if any(f"{name}.".startswith(f"{top}.") for top in forbidden)] == []
