"""`hybrid-opt report`: run records as one self-contained HTML page."""

from collections import Counter
from importlib import resources
from pathlib import Path

import jinja2
from plotly.offline import get_plotlyjs

from hybrid_opt.causes.cause import in_words
from hybrid_opt.reporting import figures, trials
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.reporting.switches import COLUMNS, switch_rows
from hybrid_opt.reporting.verdict import verdict

_MOST_TABLE_ROWS = 500
_CONFIG = {"displayModeBar": False}
_VIEWS = (
    ("Training loss", "", figures.training_loss),
    ("Validation", "", figures.validation),
    (
        "By layer",
        "In the order in which they run. The signal is how much a layer's output differs from one sample to the next. "
        "The gradient and the curvature are for one of its weights, on average. A value of zero is left out.",
        figures.by_layer,
    ),
    (
        "Curvature",
        "Eigenvalues of the reduced Hessian at each probe, on a signed log scale. Points below zero are directions in "
        "which the loss bends down. Points near zero are flat directions.",
        figures.spectrum,
    ),
    (
        "Trials",
        "Two methods ran from the same weights. Below the line, the challenger had the lower loss. Where the mark is "
        "filled, it took over, as it may after a tie. The table at the end gives the work of each.",
        figures.trials,
    ),
    ("Gradient norm", "", figures.gradient_norm),
    ("Time by method", "", figures.time_spent),
)


def write_report(runs: list[Path], output: Path) -> Path:
    if output.suffix not in (".html", ".htm"):
        raise ValueError(f"The report is an HTML page, so its name must end in .html, unlike {output}.")
    found = [run for path in runs for run in read_runs(path)]
    repeated, seen = Counter(run.name for run in found), Counter[str]()
    for run in found:
        if repeated[run.name] > 1:
            seen[run.name] += 1
            run.name = f"{run.name} #{seen[run.name]}"
    stories = [
        {
            "name": run.name,
            "colour": colour,
            "verdict": verdict(run),
            "advice": run.advice,
            "rows": switch_rows(run.events, probes=True),
        }
        | {"causes": run.causes, "unexplained": run.remark, "trials": trials.trial_rows(run.trials)}
        for run, colour in figures.coloured(found)
    ]
    views = [
        {"title": title, "note": note, "plot": figure.to_html(full_html=False, include_plotlyjs=False, config=_CONFIG)}
        for title, note, draw in _VIEWS
        if (figure := draw(found)).data
    ]
    template = jinja2.Template(resources.files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True)
    page = template.render(
        runs=stories,
        views=views,
        in_words=in_words,
        library=get_plotlyjs(),
        most_rows=_MOST_TABLE_ROWS,
        decision_columns=COLUMNS,
        trial_columns=trials.COLUMNS,
    )
    output.parent.mkdir(parents=True, exist_ok=True)
    output.write_text(page, "utf-8", errors="replace")
    return output
