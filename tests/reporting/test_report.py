import json
from html.parser import HTMLParser
from pathlib import Path

import lightning.pytorch as lightning
import pytest
from lightning.pytorch.callbacks import ModelCheckpoint

from hybrid_opt import HybridOptimization
from hybrid_opt.policy.events import Event
from hybrid_opt.reporting.page import write_report
from hybrid_opt.reporting.record import read_runs
from hybrid_opt.reporting.series import curve, method_spans
from hybrid_opt.reporting.switches import switch_rows
from hybrid_opt.reporting.verdict import verdict
from tests.training import fit, loader, saddle

RECORD = Path("run/record.jsonl")


def recorded(*others, mode="auto", **options):
    callback = HybridOptimization(mode, record="run")
    fit(saddle(), loader(512), callback, *others, max_epochs=3, **options)
    return callback


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data if self.lasttag not in ("script", "style") else ""


def test_the_record_holds_the_run_and_the_page_opens_with_its_verdict():
    callback = recorded()
    (run,) = read_runs(Path("run"))
    assert run.events == callback.events
    assert sum(end - start for _, start, end in method_spans(run, "step")) == callback.summary()["sigmasvd_steps"]
    page = Page(write_report([RECORD], Path("report.html")))
    assert run.causes == callback.causes
    parts = (
        "Likely cause: no gradient",
        "xavier_uniform_",
        "at a saddle",
        "SigmaSVD (factored) steps took the training loss",
        "By layer",
    )
    assert (places := [page.text.index(part) for part in parts]) == sorted(places)
    assert [layer["name"] for layer in run.rows["layers"][0]["layers"]] == ["network.0", "network.2"]
    assert not any("src" in attributes or "href" in attributes for _, attributes in page.tags)


def test_steps_that_end_higher_are_not_said_to_have_paid():
    end = {"paid": True, "loss_before": 17.5, "loss_after": 18.0, "work": 14, "remedy": "rotated"}
    events = [Event(80, "switch_to_rotated", "", {"remedy": "rotated"}), Event(85, "switch_to_adam", "", end)]
    assert [row[-1] for row in switch_rows(events)] == ["no clear gain: 17.5 → 18"] * 2


def test_a_monitored_run_is_diagnosed():
    recorded(mode="monitor")
    assert "at a saddle" in verdict(read_runs(RECORD)[0])[0]


def test_true_puts_the_record_in_the_log_folder():
    fit(saddle(), loader(), HybridOptimization(record=True), max_steps=2, logger=lightning.loggers.CSVLogger("logs"))
    assert read_runs(Path("logs/lightning_logs/version_0/record.jsonl"))[0].finished


def test_a_killed_run_keeps_its_record_and_a_resume_continues_it():
    class Copy(lightning.Callback):
        def on_train_batch_end(self, trainer, *args):
            if trainer.global_step == 40:
                self.on_disk = RECORD.read_bytes()

    copy = Copy()
    recorded(copy, ModelCheckpoint("saved", "{epoch}", save_top_k=-1), enable_checkpointing=True)
    (whole,) = read_runs(RECORD)
    RECORD.write_bytes(copy.on_disk[:-20])
    (killed,) = read_runs(RECORD)
    assert "killed" in verdict(killed)[-1]
    assert killed.rows["step"][-1]["step"] >= 29

    recorded(ckpt_path="saved/epoch=1.ckpt")
    (resumed,) = read_runs(RECORD)
    assert resumed.events == whole.events
    for axis in ("step", "seconds"):
        positions = curve(resumed, "loss", axis)[0]
        assert positions == sorted(set(positions))


def test_a_second_run_into_the_same_record_loses_nothing():
    recorded(), recorded(mode="monitor")
    assert [run.mode for run in read_runs(RECORD)] == ["auto", "monitor"]
    assert "Regressor #2" in Page(write_report([RECORD], Path("report.html"))).text


def test_names_and_reasons_stay_text():
    words = '</script><img src=x> <a href="y">{{ 7 }} & more'
    recorded()
    rows = [json.loads(line) for line in RECORD.read_text().splitlines()]
    for part in (part for row in rows for part in (row, *row.get("causes", []), *row.get("layers", []))):
        part |= {key: words for key in ("name", "reason", "remedy", "where", "evidence") if key in part}
        part |= {"advice": f"`{words}` {words}"} if "advice" in part else {}
    RECORD.write_text("\n".join(map(json.dumps, rows)))
    path = write_report([RECORD], Path("report.html"))
    page = Page(path)
    assert page.text.count(words) >= 3
    assert not {"img", "a"} & {tag for tag, _ in page.tags}
    # Plotly draws its own labels, so there the tags must be escaped as well.
    assert "&lt;a href" in (body := path.read_text("utf-8").split("</head>")[1])
    assert "u003ca href" not in body


@pytest.mark.slow
def test_a_long_record_gives_a_short_page():
    recorded()
    step = {"type": "step", "loss": 1.0, "grad_norm": 1.0, "sigmasvd": False, "sigmasvd_seconds": 0}
    short = write_report([RECORD], Path("short.html")).stat().st_size
    with RECORD.open("a") as file:
        file.writelines(json.dumps(step | {"step": i, "seconds": i / 7}) + "\n" for i in range(48, 100_000))
    assert write_report([RECORD], Path("long.html")).stat().st_size < short + 500_000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"format": 4', '"format": 5'), "Upgrade hybrid_opt"),
        (lambda text: text.replace('"advice"', '"tip"'), "line"),
        (lambda text: "step,loss\n", "not a run record"),
        (lambda text: text.replace('"loss": ', '"loss": "high", "was": ', 1), "line 2"),
    ],
)
def test_bad_records(change, message):
    recorded()
    RECORD.write_text(change(RECORD.read_text()))
    with pytest.raises(ValueError, match=message):
        read_runs(RECORD)


def test_a_record_path_that_holds_something_else_is_left_alone():
    Path("notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a run record"):
        fit(saddle(), loader(), HybridOptimization(record="notes.txt"), max_steps=1)
    assert Path("notes.txt").read_text() == "mine"
