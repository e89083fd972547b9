"""Rows of a batch that affect each other: by mistake, and on purpose."""

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from hybrid_opt import HybridOptimization
from tests.training import Regressor, fit

pytestmark = pytest.mark.filterwarnings("error:HybridOptimization")
ROWS, TIME = 16, 6


class Parts(nn.Module):
    def __init__(self, forward, batch_first=False):
        super().__init__()
        self.embed, self.norm, self.head = nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Linear(8, 1)
        self.gru, self.both = nn.GRU(8, 8, batch_first=batch_first), nn.GRU(8, 4, bidirectional=True)
        self.layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=batch_first)
        self.function = forward

    def forward(self, x):
        return self.head(self.function(self, self.embed(x)))


def sequences(count, time=TIME):
    x = torch.randn(count, time, 2, generator=torch.Generator().manual_seed(count))
    return x, x[:, :, :1].sum(1) / time**0.5


def batches(steps, time=TIME, arrange=lambda x, y: (x, y)):
    parts = zip(*(part.split(ROWS) for part in sequences(steps * ROWS, time)), strict=True)
    return DataLoader([arrange(*part) for part in parts], batch_size=None)


def run(network, data):
    fit(module := Regressor(network, lr=1e-2), data, callback := HybridOptimization(budget=0), max_epochs=1)
    return [cause for cause in callback.causes if cause.name == "mixed rows"], module.eval()


def normalized(own, x):
    return own.norm(x.mT).mT


def last_states(own, x):
    return own.both(x.transpose(0, 1))[1]


# Each has the mistake, its cure, and the words of the advice. No cure means `batch_first=True`.
MISTAKES = {
    "a GRU after BatchNorm": (lambda own, x: own.gru(normalized(own, x))[0][:, -1], None, "batch_first=True"),
    "attention": (lambda own, x: own.layer(x)[:, 0], None, "batch_first=True"),
    "a view of the inputs": (
        lambda own, x: own.gru(x.view(x.shape[1], len(x), 8))[0][-1],
        lambda own, x: own.gru(x.transpose(0, 1))[0][-1],
        "transpose",
    ),
    "a view of the last states": (
        lambda own, x: last_states(own, x).view(len(x), 8),
        lambda own, x: last_states(own, x).transpose(0, 1).reshape(len(x), 8),
        "transpose",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
@pytest.mark.slow
def test_a_mistake_is_named_and_its_cure_helps(name):
    wrong, right, words = MISTAKES[name]
    (cause,), broken = run(Parts(wrong), batches(80))
    causes, cured = run(Parts(right or wrong, batch_first=not right), batches(80))
    assert words in cause.advice
    assert causes == []
    test = sequences(300)
    assert cured.loss(test) < broken.loss(test) / 2


@pytest.mark.parametrize(
    ("forward", "time", "words"),
    [
        (lambda own, x: (x * x[..., :1].softmax(0)).sum(1), TIME, "dim=1"),
        (lambda own, x: own.gru(x.view(-1, ROWS, 8))[0].mean(0), 3 * ROWS, "transpose"),
    ],
)
def test_other_wrong_axes_are_named(forward, time, words):
    (cause,), _ = run(Parts(forward), batches(1, time))
    assert words in cause.advice


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(
    ("forward", "targets"),
    [
        (lambda own, x: own.gru(x)[0], lambda x: x[..., :1]),
        (lambda own, x: own.layer(x[:, :1])[:, 0], lambda x: x[:, 0, :1]),
    ],
    ids=["a target at each time", "one sequence"],
)
def test_where_the_rows_could_be_times_only_a_shuffle_tells(forward, targets, shuffle):
    x, _ = sequences(ROWS)
    causes, _ = run(Parts(forward), DataLoader(TensorDataset(x, targets(x)), ROWS, shuffle))
    assert len(causes) == shuffle


@pytest.mark.parametrize(
    ("network", "time", "words"),
    [
        (lambda: Parts(lambda own, x: own.gru(x)[0][:, -1]), ROWS, "Pass `batch_first=True`"),
        (lambda: Parts(lambda own, x: own.gru(x.transpose(0, 1))[0][-1], True), TIME, "It has `batch_first=True`"),
        (lambda: Parts(lambda own, x: own.gru(x)[0][:, -1], True), ROWS, None),
    ],
    ids=["as many times as rows", "transposed as well", "right"],
)
def test_shuffled_rows_leave_no_doubt(network, time, words):
    causes, _ = run(network(), DataLoader(TensorDataset(*sequences(ROWS, time)), ROWS, True))
    assert [cause.advice.startswith(words) for cause in causes] == [True] * bool(words)
    assert not any("ignore" in cause.advice for cause in causes)


def chosen_by_experts(own, x):
    gates, rows = x[:, 0, :3].softmax(0).T.topk(4)
    return x[:, 1].index_add(0, rows.flatten(), x[rows.flatten(), 2] * gates.reshape(-1, 1))


def centred(x):
    return x - x.mean(0)


def time_first(x, y):
    return x.transpose(0, 1), y


@pytest.mark.parametrize(
    ("forward", "data"),
    [
        (lambda own, x: own.gru(normalized(own, x).transpose(0, 1))[0][-1], batches(1, ROWS)),
        (lambda own, x: centred(own.gru(centred(x).transpose(0, 1))[0][-1]), batches(1, ROWS)),
        (lambda own, x: own.gru(x)[0][-1], batches(1, arrange=time_first)),
        (lambda own, x: own.gru(x)[0][-1], batches(1, ROWS, time_first)),
        (lambda own, x: (x * x[..., :1].softmax(0)).sum(0), batches(1, arrange=time_first)),
        (lambda own, x: x.view(TIME, ROWS, 8).tanh().view(ROWS, TIME, 8).mean(1), batches(1)),
        (lambda own, x: (x[:, 0] @ x[:, 1].T).softmax(0) @ x[:, 2], batches(1)),
        (chosen_by_experts, batches(1)),
        (lambda own, x: x[:, 0] + (x[:, 1].softmax(0) * x[:, 2]).sum(0), batches(1)),
    ],
    ids=[
        "BatchNorm",
        "centring",
        "time first",
        "time first and square",
        "pooling",
        "a view undone",
        "pairs of rows",
        "experts that choose",
        "a set's summary",
    ],
)
def test_mixing_that_is_meant_is_not_named(forward, data):
    assert run(Parts(forward), data)[0] == []


def test_a_contrastive_loss_is_not_named():
    module = Regressor(nn.Linear(2, 8))

    def loss(batch):
        similarity = module.network(batch[0][:, 0]) @ module.network(batch[0][:, 1]).T
        return sum(functional.nll_loss(similarity.log_softmax(axis), torch.arange(ROWS)) for axis in (1, 0))

    module.loss = loss
    fit(module, DataLoader(TensorDataset(*sequences(ROWS)), ROWS, True), callback := HybridOptimization(), max_epochs=1)
    assert callback.causes == []
