"""The lines that fast mode prints at its end, pasted into a loop without the callback."""

from functools import partial
from itertools import cycle, islice

import pytest
import torch
from pytorch_optimizer import SOAP
from torch import nn

from hybrid_opt import Hybrid
from tests.loops import Task, lesson, mlp, split

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")


class Noisy(Task):
    """Its loss is mostly noise that no run can fit, so two like runs end close together."""

    def loss(self, model, batch):
        return super().loss(lambda x: model(x) + 0.7 * (1e3 * x[:, :2]).sin(), batch)


class Grouped(Noisy):
    def make_optimizer(self, params):
        first = {"params": params[:2], "lr": 1e-4, "weight_decay": 0.0}
        return torch.optim.AdamW([first, {"params": params[2:]}], 1e-3, weight_decay=0.1)


def pasted(told, task, steps, **more):
    names = more | {"model": task.model, "optimizer": task.optimizer, "torch": torch}
    exec("\n".join(line.strip() for line in told.splitlines() if line.startswith("    ")), names)
    task.optimizer = names["optimizer"]
    task.after_step = names["scheduler"].step if "scheduler" in names else task.after_step
    return task.run(steps)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (Noisy, {}),
        (Grouped, {}),
        *((Noisy, {"candidates": [partial(kind, lr=0.01)], "budget": 0}) for kind in (torch.optim.NAdam, SOAP)),
    ],
)
def test_the_closing_line_repeats_the_run(kind, arguments, capsys):
    task = kind().run(200, "fast", patience=200, **arguments)
    again = pasted(capsys.readouterr().out, kind(), 200)
    assert again.score() == pytest.approx(task.score(), rel=0.05)
    assert again.score() < 0.95 * kind().run(200).score()
    assert type(again.optimizer).__name__ == task.hybrid.winner["optimizer"]


def test_the_line_takes_the_groups_of_all_optimizers(capsys):
    def both(model):
        return [
            torch.optim.AdamW(part.parameters(), weight_decay=decay)
            for part, decay in ((model[0], 0), (model[1:], 0.1))
        ]

    hybrid = Hybrid((task := Task()).model, optimizers := both(task.model), task.loss, "fast", total_steps=10)
    for batch in islice(cycle(task.data), 10):
        hybrid.loss(batch).backward()
        for optimizer in optimizers:
            optimizer.step()
        task.model.zero_grad()
    hybrid.finish()
    again = pasted(capsys.readouterr().out, fresh := Task(), 1, optimizers=both(fresh.model))
    assert [(len(group["params"]), group["weight_decay"]) for group in again.optimizer.param_groups] == [
        (2, 0),
        (4, 0.1),
    ]


def fine_tune(make):
    """The user's optimizer leads on trained weights."""
    inputs, targets = lesson(6400)
    trained = Task(lr=1e-2).run(200).model
    return Task(data=split((inputs, targets.flip(1))), network=lambda: trained, make_optimizer=make)


def test_the_printed_schedule_stays_at_zero_past_its_end(capsys):
    fine_tune(torch.optim.Adam).run(20, "fast")
    again = pasted(capsys.readouterr().out, Task(), 30)
    assert (type(again.optimizer), again.optimizer.param_groups[0]["lr"]) == (torch.optim.Adam, 0)


class TwoLists(torch.optim.Adam):
    def __init__(self, hidden, rest, lr=1e-3):
        super().__init__([{"params": hidden}, {"params": rest}], lr)


class Unnamed(torch.optim.Adam):
    def __init__(self, params, **settings):
        super().__init__(params, **settings)


@pytest.mark.parametrize("make", [lambda params: TwoLists(params[:2], params[2:]), partial(Unnamed, lr=1e-3)])
def test_no_line_is_printed_for_a_class_that_it_could_not_make(make, capsys):
    winner = fine_tune(make).run(20, "fast").hybrid.winner
    told = capsys.readouterr().out
    assert ("optimizer =" in told, "multiply your peak rates by 1," in told) == (False, True)
    assert winner["settings"]["lr"] == 1e-3


def test_what_the_line_cannot_repeat_is_said(capsys):
    class Table(Task):
        def network(self):
            return nn.ModuleList([mlp(20, 2), nn.Embedding(1, 2, sparse=True)])

        def loss(self, model, batch):
            return super().loss(lambda x: model[0](x) + model[1](torch.zeros(1).long()), batch)

    Table(make_optimizer=torch.optim.SGD).run(10, "fast", total_steps=None)
    told = capsys.readouterr().out
    assert ("Leave the sparse embeddings out" in told, "no planned length" in told) == (True, True)
