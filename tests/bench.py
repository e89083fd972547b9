"""Methods and trials with no Trainer around them."""

from contextlib import contextmanager

import torch
from torch.nn import functional

from hybrid_opt.curvature.ranks import Ranks
from hybrid_opt.engine.state import Settings, State
from hybrid_opt.methods.choice import Choice
from hybrid_opt.methods.method import Situation
from hybrid_opt.methods.registry import Methods
from hybrid_opt.policy.probes import survey
from hybrid_opt.runtime.host import Host
from hybrid_opt.runtime.runtime import Runtime
from tests import zoo

# Every method that suits the problem applies here.
STUCK = Situation(stalled=True, plateau=True, unlearnt=True, curved=True, intervening=True, spent=True)


class Bench(Host):
    """A regression on one batch, or on fresh ones. `fault` is applied to each loss."""

    may_consume = False

    def __init__(self, exact, dtype=torch.float64, optimizer=lambda params: torch.optim.Adam(params, 1e-2)):
        torch.manual_seed(0)
        self.model, self.fault, self.drawn = zoo.mlp().to(dtype), None, 0
        self.data = zoo.regression(64 if exact else 64 * 128, dtype)
        self.params, choice = list(self.model.parameters()), Choice("auto", 8, None)
        self.optimizer, self.state = optimizer(self.params), State.fresh("auto", Settings(choice, 0, 20, None))
        self.runtime = Runtime(self.state.runtime, self, self, Ranks(), self.state)
        self.runtime.follow(list(range(len(self.params))))
        self.runtime.keep_first_weights()
        self.methods = Methods(self.runtime, choice)
        for _ in range(8):
            self.draw()
        with self.runtime.evaluator() as evaluator:
            self.runtime.state.problem = survey(self.runtime, evaluator, squares=True, insist=False)
        self.runtime.take_work()

    def draw(self):
        start, self.drawn = self.drawn * 64 % len(self.data[0]), self.drawn + 1
        self.runtime.keep_batch(batch := [part[start : start + 64] for part in self.data], 0, fitted=False)
        return batch

    def loss(self, batch=None):
        x, y = batch or self.data
        loss = functional.mse_loss(self.model(x), y)
        return self.fault(loss) if self.fault else loss

    def real_step(self, batch):
        self.optimizer.zero_grad()
        self.loss(batch).backward()
        self.optimizer.step()

    def step(self, arm, count=1):
        for _ in range(count):
            self.draw()
            with self.runtime.evaluator() as evaluator:
                move = self.methods[arm.method].step(arm, evaluator)
        return move

    @contextmanager
    def session(self, moving, first_order):
        yield lambda kept: self.loss(kept.batch)

    @property
    def optimizers(self):
        return [self.optimizer]

    def planned_steps(self, *arguments):
        return 1000
