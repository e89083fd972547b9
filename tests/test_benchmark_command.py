import json
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import pytest

from benchmarks.ordinary.run import Run


@pytest.mark.slow
def test_the_command_resumes_stored_runs_in_its_workers_and_takes_times_seed_by_seed(tmp_path):
    seconds = {"recipe": (10, 20, 40), "hybrid": (11, 30, 48)}
    rows = [
        asdict(Run("tabular", method, seed=seed)) | {"loss": 0.5, "seconds": taken}
        for method, times in seconds.items()
        for seed, taken in enumerate(times)
    ]
    (tmp_path / "ordinary.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    command = [sys.executable, "-m", "benchmarks", "--tasks", "tabular", "--data", tmp_path, "--output", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    assert "| 1.20 (1.10 to 1.50) |" in (tmp_path / "tables.md").read_text("utf-8")
