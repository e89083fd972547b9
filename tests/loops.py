"""Tiny tasks in a plain loop, with no framework."""

import math
from itertools import cycle, islice, pairwise

import torch
from torch import nn
from torch.nn import functional

from hybrid_opt import Hybrid
from tests.oracles import vector


def mlp(*widths, activation=nn.ReLU):
    return nn.Sequential(*[layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), activation())][:-1])


def lesson(rows, seed=1):
    """A wide teacher's two outputs with a little noise, on inputs that are correlated. Adam does not stall."""
    fixed, drawn = torch.Generator().manual_seed(0), torch.Generator().manual_seed(seed)
    mixing, first, second = (torch.randn(shape, generator=fixed) for shape in ((20, 20), (20, 8), (8, 2)))
    causes = torch.randn(rows, 20, generator=drawn)
    targets = (causes @ first / 4).tanh() @ second / 2 + 0.05 * torch.randn(rows, 2, generator=drawn)
    return causes * 0.8 ** torch.arange(20) @ mixing, targets


def split(columns, rows=64):
    return list(zip(*(column.split(rows) for column in columns), strict=True))


class Task:
    """`run` is the loop. A subclass changes the model, the loss or what happens after a step."""

    lr, held_out, test = 1e-3, None, lesson(1000, seed=2)
    data = split(lesson(6400))

    def __init__(self, seed=0, **attributes):
        vars(self).update(attributes)
        torch.manual_seed(seed)
        self.model, self.step, self.path = self.network(), 0, []
        self.optimizer = self.make_optimizer([param for param in self.model.parameters() if param.requires_grad])

    def network(self):
        return mlp(20, 32, 32, 2)

    def make_optimizer(self, params):
        return torch.optim.Adam(params, self.lr)

    def loss(self, model, batch):
        # Not a sum of squares, so that no Gauss-Newton trial takes the tests' time.
        return functional.smooth_l1_loss(model(batch[0]), batch[1], beta=0.1)

    def validate(self, model):
        return self.score(self.held_out)

    @torch.no_grad()
    def score(self, batch=None):
        return float(self.loss(self.model, batch or self.test))

    def before_step(self):
        pass

    def after_step(self):
        pass

    def run(self, steps, mode=None, *, stop=math.inf, validate_every=None, **arguments):
        """With no `mode`, the optimizer is alone. A `stop` ends it before the planned steps."""
        options = {"total_steps": steps, "validate": self.held_out and self.validate} | arguments
        hybrid = self.hybrid = mode and Hybrid(self.model, self.optimizer, self.loss, mode, **options)
        for batch in islice(cycle(self.data), min(steps, stop)):
            (hybrid.loss(batch) if hybrid else self.loss(self.model, batch)).backward()
            self.before_step()
            self.optimizer.step()
            self.optimizer.zero_grad()
            self.step += 1
            self.after_step()
            self.path.append(vector(self.model.parameters()))
            if hybrid and validate_every and self.step % validate_every == 0:
                hybrid.validate()
        if hybrid:
            hybrid.finish()
        return self

    def events(self, *kinds):
        return [event for event in self.hybrid.events if event.kind in kinds]

    @property
    def rates(self):
        """Of each leader in turn, with its method."""
        return [(event.details["remedy"], event.details["rate"]) for event in self.events("lead", "trial_won")]


def assert_same_run(one, other):
    torch.testing.assert_close(one.model.state_dict(), other.model.state_dict(), rtol=0, atol=0)
