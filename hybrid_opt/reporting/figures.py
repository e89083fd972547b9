"""The report's plots. Each shows every run."""

import html
import math
from collections.abc import Callable, Iterator
from itertools import cycle

import plotly.graph_objects as go
from plotly.subplots import make_subplots

from hybrid_opt.reporting.record import Run
from hybrid_opt.reporting.scales import shade_of, signed_log
from hybrid_opt.reporting.series import (
    Axis,
    curve,
    method_spans,
    seconds_by_method,
    validation_curve,
    validation_metric,
)
from hybrid_opt.reporting.switches import steps_of
from hybrid_opt.reporting.trials import challenger_won, describe

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_AXES: tuple[Axis, Axis] = ("step", "seconds")
_MOST_SPECTRA = 200
_MOST_SPANS = _MOST_LAYERS = 100
_BY_LAYER = ("signal", "gradient", "curvature")


def coloured(runs: list[Run]) -> Iterator[tuple[Run, str]]:
    return zip(runs, cycle(_COLOURS), strict=False)


def training_loss(runs: list[Run]) -> go.Figure:
    figure = _curves(runs, "training loss", lambda run, axis: curve(run, "loss", axis))
    spans = [
        (side, *span)
        for side, axis in zip(("", "2"), _AXES, strict=True)
        for run in runs
        for span in method_spans(run, axis)[:_MOST_SPANS]
    ]
    shapes = [
        {"type": "rect", "xref": f"x{side}", "yref": f"y{side} domain", "x0": start, "x1": end, "y0": 0, "y1": 1}
        | {"fillcolor": shade_of(method), "opacity": 0.4, "line_width": 0, "layer": "below"}
        for side, method, start, end in spans
    ]
    for method in dict.fromkeys(method for _, method, _, _ in spans):
        key = {"symbol": "square", "size": 14, "color": shade_of(method)}
        figure.add_scatter(x=[None], y=[None], mode="markers", marker=key, name=_text(f"{steps_of(method)} steps"))
    return figure.update_layout(shapes=shapes)


def by_layer(runs: list[Run]) -> go.Figure:
    """The first diagnosis of each run, and dotted, the last."""
    figure = make_subplots(1, 3, shared_yaxes=True, horizontal_spacing=0.06)
    names: dict[str, None] = {}
    for run, colour in coloured(runs):
        rows = run.rows["layers"]
        for row, dash in zip([*rows[:1], *rows[1:][-1:]], ("solid", "dot"), strict=False):
            label = _text(f"{run.name}, step {row['step']:,}")
            layers = row["layers"][:: 1 + len(row["layers"]) // _MOST_LAYERS]
            names |= dict.fromkeys(_text(layer["name"]) for layer in layers)
            for column, field in enumerate(_BY_LAYER, 1):
                x, y = [layer.get(field) or None for layer in layers], [_text(layer["name"]) for layer in layers]
                style = {"mode": "lines+markers", "line": {"color": colour, "dash": dash, "width": 1.6}}
                legend = {"name": label, "legendgroup": label, "showlegend": column == 1}
                figure.add_scatter(x=x, y=y, row=1, col=column, **style, **legend)
    for column, field in enumerate(_BY_LAYER, 1):
        values = [x for trace in figure.select_traces(col=column) for x in trace.x if x and x > 0] or [1.0]
        # At least two decades, so that small differences look small.
        low, high = math.log10(min(values)), math.log10(max(values))
        margin = max((2 - high + low) / 2, 0.3)
        axis = {"type": "log", "exponentformat": "power", "dtick": 1 + int(high - low) // 3}
        figure.update_xaxes(title_text=field, range=[low - margin, high + margin], col=column, **axis)
    figure.update_yaxes(type="category", categoryarray=list(names), autorange="reversed", dtick=1)
    return _styled(figure, 150 + 22 * len(names))


def validation(runs: list[Run]) -> go.Figure:
    names = dict.fromkeys(filter(None, map(validation_metric, runs)))
    return _curves(runs, _text(", ".join(names)), validation_curve)


def gradient_norm(runs: list[Run]) -> go.Figure:
    return _curves(runs, "gradient norm", lambda run, axis: curve(run, "grad_norm", axis))


def spectrum(runs: list[Run]) -> go.Figure:
    figure = _pair("eigenvalue")
    for column, axis in enumerate(_AXES, 1):
        for run, colour in coloured(runs):
            rows = run.rows["spectrum"]
            points = [(row[axis], v) for row in rows[:: 1 + len(rows) // _MOST_SPECTRA] for v in row["eigenvalues"]]
            if points:
                x, values = zip(*points, strict=True)
                marks = {"mode": "markers", "marker": {"color": colour, "size": 4, "opacity": 0.55}}
                hover = {"customdata": values, "hovertemplate": "λ = %{customdata:.3g}"}
                y = [signed_log(value) for value in values]
                figure.add_scatter(x=x, y=y, row=1, col=column, **marks, **hover, **_legend(run, column))
    ticks = [sign * 10.0**decade for sign in (-1, 1) for decade in range(-8, 9, 4)]
    labels = [f"{'−' if sign < 0 else ''}10<sup>{decade}</sup>" for sign in (-1, 1) for decade in range(-8, 9, 4)]
    return figure.update_yaxes(
        tickvals=[0, *map(signed_log, ticks)],
        ticktext=["0", *labels],
        rangemode="tozero",
        zerolinecolor="#777",
        zerolinewidth=1,
    )


def trials(runs: list[Run]) -> go.Figure:
    figure = _styled(go.Figure(), 300).update_layout(
        xaxis_title="step", yaxis_title="challenger's loss over incumbent's"
    )
    for run, colour in coloured(runs):
        if found := [trial for trial in run.trials if all(0 < arm.score < math.inf for arm in trial.arms)]:
            symbols = ["circle" if challenger_won(trial) else "circle-open" for trial in found]
            figure.add_scatter(
                x=[trial.step for trial in found],
                y=[trial.arms[1].score / trial.arms[0].score for trial in found],
                text=[_text(" against ".join(map(describe, reversed(trial.arms)))) for trial in found],
                mode="markers",
                marker={"color": colour, "size": 10, "symbol": symbols},
                name=_text(run.name),
            )
    return figure.update_yaxes(type="log", exponentformat="power").add_hline(1, line_width=1, line_color="#777")


def time_spent(runs: list[Run]) -> go.Figure:
    labels, spent = [_text(run.name) for run in runs], [seconds_by_method(run) for run in runs]
    own = [run.seconds - sum(seconds.values()) for run, seconds in zip(runs, spent, strict=True)]
    figure = go.Figure().add_bar(
        y=labels, x=own, name="your optimizer, its trials and validation", orientation="h", marker_color="#888"
    )
    for method in dict.fromkeys(name for seconds in spent for name in seconds):
        x = [seconds.get(method, 0.0) for seconds in spent]
        figure.add_bar(
            y=labels, x=x, name=_text(f"{steps_of(method)} steps"), orientation="h", marker_color=shade_of(method)
        )
    figure.update_yaxes(type="category", autorange="reversed").update_xaxes(title_text="seconds")
    return _styled(figure, height=120 + 36 * len(runs)).update_layout(barmode="stack", legend_traceorder="normal")


def _curves(runs: list[Run], title: str, points: Callable[[Run, Axis], tuple[list[float], list[float]]]) -> go.Figure:
    figure, values = _pair(title), list[float]()
    for column, axis in enumerate(_AXES, 1):
        for run, colour in coloured(runs):
            x, y = points(run, axis)
            if x:
                values += y
                style = {"mode": "lines" if len(x) > 1 else "markers", "line": {"color": colour, "width": 1.6}}
                figure.add_scatter(x=x, y=y, row=1, col=column, **style, **_legend(run, column))
    return figure.update_yaxes(**_log_axis(values) if values and min(values) > 0 else {})


def _log_axis(values: list[float]) -> dict[str, object]:
    """Plotly's own labels crowd each other when the values span a decade or two."""
    decades = math.log10(max(values)) - math.log10(min(values))
    if decades > 3:
        return {"type": "log", "exponentformat": "power", "dtick": 1 + int(decades) // 8}
    return {"type": "log", "dtick": "D2", "tickformat": "~g", "minorloglabels": "complete"} if decades > 0.7 else {}


def _pair(title: str) -> go.Figure:
    figure = make_subplots(1, 2, shared_yaxes=True, horizontal_spacing=0.08).update_xaxes(rangemode="tozero")
    return _styled(figure, 340).update_layout(xaxis_title="step", xaxis2_title="seconds", yaxis_title=title)


def _styled(figure: go.Figure, height: int) -> go.Figure:
    legend = {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"}
    margin = {"l": 70, "r": 10, "t": 30, "b": 45}
    return figure.update_layout(template="plotly_white", height=height, margin=margin, legend=legend, showlegend=True)


def _legend(run: Run, column: int) -> dict[str, object]:
    return {"name": _text(run.name), "legendgroup": _text(run.name), "showlegend": column == 1}


def _text(words: str) -> str:
    """Plotly reads tags, links included, in its labels."""
    return html.escape(words, quote=False)
