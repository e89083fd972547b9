import ast
import re
from pathlib import Path

import pytest

from hybrid_opt.reporting import names
from tests.training import deep_sigmoid, final_loss, loader

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [code for page in PAGES for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)]
FLOORS = [
    "curvature",
    "solver",
    "runtime",
    "methods",
    "policy",
    "causes",
    "reporting",
    "callback",
    "tasks",
    "paper",
    "command",
]


@pytest.mark.parametrize("code", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_examples_run(code):
    given = {"model": deep_sigmoid(), "loader": loader(2048, 128)}
    exec(code, given)
    if "trainer" in given:
        assert final_loss(given["model"]) < 0.5
    else:
        assert "assert " in code


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_metric_is_documented():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    metrics = [value for name, value in vars(names).items() if name.isupper() and value.startswith("hybrid")]
    assert [metric for metric in metrics if f"`{metric}`" not in text] == []


@pytest.mark.parametrize("floor", FLOORS)
def test_imports_point_down_and_the_mathematics_is_free_of_lightning(floor):
    forbidden = [f"hybrid_opt.{name}" for name in FLOORS[FLOORS.index(floor) + 1 :]]
    forbidden += ["lightning", "pytorch_lightning"] * (FLOORS.index(floor) < FLOORS.index("callback"))
    nodes = [n for path in (ROOT / "hybrid_opt" / floor).rglob("*.py") for n in ast.walk(ast.parse(path.read_bytes()))]
    imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert imported
    assert [name for name in imported if any(f"{name}.".startswith(f"{top}.") for top in forbidden)] == []
