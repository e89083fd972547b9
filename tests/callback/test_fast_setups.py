"""Fast mode keeps what the user has set up, or steps aside and says why."""

from dataclasses import replace

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn, optim
from torch.nn import functional

from hybrid_opt import HybridOptimization
from tests import zoo
from tests.callback import test_update_rule as rules
from tests.callback.test_setups import SETUPS, Setup
from tests.oracles import vector
from tests.training import (
    Examined,
    Recorder,
    Regressor,
    StopAt,
    Student,
    assert_same_weights,
    final_loss,
    fit,
    lessons,
    loader,
)

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("error:HybridOptimization")]


def trained(module, steps=60, **options):
    fit(module, loader(), callback := HybridOptimization("fast"), max_steps=steps, **options)
    return callback


def spectral():
    table = nn.ParameterDict({"mixing": 0.3 * torch.randn(4, 4, dtype=torch.complex64)})
    return zoo.Net(lambda m, x: m.net(torch.fft.irfft(torch.fft.rfft(x) @ m.table.mixing)), net=zoo.mlp(), table=table)


CASES = SETUPS | {"complex": Setup(spectral)}
# Second-order passes are what the other models in the zoo are there for.
NAMES = sorted(
    CASES.keys() - zoo.MODELS.keys() | {"batchnorm", "convolutions", "attention", "tied", "unused", "embedding"}
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * bool(i % 4)) for i, name in enumerate(NAMES)]
)
def test_it_outruns_the_users_recipe_and_keeps_the_books(name):
    setup, callback = CASES[name], HybridOptimization("fast", patience=100)
    if name == "warm-up from zero":
        setup = replace(setup, schedule=lambda step: min(step / 16, 1))
    module, trainer, _, start = setup.run(callback, max_epochs=-1, max_steps=72, logger=False)
    assert callback.summary()["rotated_steps"] > 20
    assert final_loss(module.eval()) < 0.75 * start
    assert trainer.global_step == 72
    assert trainer.lr_scheduler_configs[0].scheduler.last_epoch == 72
    assert module.calls == trainer.fit_loop.epoch_loop.batch_progress.total.completed * (
        0.75 if name == "returns None" else 1
    )


def test_groups_keep_their_ratio_and_a_rate_of_zero():
    def configure(module):
        first, second, third = module.network[::2]
        groups = [{"params": layer.parameters(), "lr": lr} for layer, lr in ((first, 0), (second, 1e-5), (third, 1e-3))]
        return optim.Adam(groups)

    module = Regressor(optimizer=configure)
    before = [layer.weight.detach().clone() for layer in module.network[::2]]
    assert trained(module).summary()["rotated_steps"] > 20
    frozen, slow, fast = (
        (layer.weight - old).abs().mean() for layer, old in zip(module.network[::2], before, strict=True)
    )
    assert frozen == 0
    assert 0.002 < slow / fast < 0.05


@pytest.mark.parametrize("kind", [optim.AdamW, optim.Adam, optim.NAdam])
@pytest.mark.slow
def test_weight_decay_applies_to_its_own_group_alone(kind):
    def norms(decay):
        torch.manual_seed(0)
        module = Regressor()
        first, *rest = module.parameters()
        module.make_optimizer = lambda _: kind(
            [{"params": [first], "weight_decay": decay}, {"params": rest}], weight_decay=0
        )
        assert trained(module, 100).summary()["rotated_steps"] > 20
        return first.norm(), vector(rest).norm()

    (decayed, others), (free, free_others) = norms(3.0), norms(0.0)
    assert decayed < 0.5 * free
    assert others / free_others > 2 * decayed / free


def test_padding_and_rows_that_are_never_used_stay_put():
    def forward(parts, x):
        return parts.net(x + parts.table((x[:, 0] > 0).long()))

    module = Regressor(zoo.Net(forward, net=zoo.mlp(), table=nn.Embedding(3, 6, padding_idx=0)))
    before = module.network.parts.table.weight.detach().clone()
    assert trained(module).summary()["rotated_steps"] > 20
    assert (module.network.parts.table.weight != before).any(1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "install",
    [
        rules.on_the_tensor,
        rules.after_accumulation,
        rules.before_the_step,
        rules.on_an_activation,
        rules.inside_the_step,
    ],
)
def test_rows_that_a_hook_freezes_stay_put_and_it_steps_aside(install):
    install(module := Regressor())
    rows, start = module.network[0].weight[:2].clone(), final_loss(module)
    with pytest.warns(RuntimeWarning, match="Fast mode steps aside, because .*(hook|update rule)"):
        trained(module)
    assert torch.equal(module.network[0].weight[:2], rows)
    assert final_loss(module) < start


@pytest.mark.parametrize("where", ["on_train_batch_end", "on_train_batch_start", "hook"])
def test_a_projection_is_kept(where):
    def run(*callbacks):
        torch.manual_seed(0)
        module = Regressor()

        def project(*args):
            weight.data = functional.normalize(weight.data)

        def hooked(module):
            (optimizer := optim.Adam(module.parameters())).register_step_post_hook(project)
            return optimizer

        weight = module.network[0].weight
        setattr(module, *(("make_optimizer", hooked) if where == "hook" else (where, project)))
        fit(module, loader(), *callbacks, max_steps=100)
        return module

    with pytest.warns(
        RuntimeWarning, match="Fast mode steps aside, because a trial would not keep to your update rule"
    ):
        module = run(HybridOptimization("fast"))
    torch.testing.assert_close(module.network[0].weight.norm(dim=1), torch.ones(5), atol=0.01, rtol=0)
    assert final_loss(module) < 1.02 * final_loss(run())


class Unrepeatable(Regressor):
    def on_train_batch_start(self, batch, batch_idx):
        self.ready = True

    def training_step(self, batch, batch_idx):
        del self.ready
        return super().training_step(batch, batch_idx)


class Drawing(Regressor):
    def __init__(self):
        super().__init__()
        self.source = iter(list(loader()) * 100)

    def training_step(self, batch, batch_idx):
        return self.loss(next(self.source))


@pytest.mark.parametrize("make", [Unrepeatable, Drawing])
def test_a_step_that_cannot_be_replayed_gets_the_users_own_run(make):
    def run(*callbacks):
        torch.manual_seed(0)
        fit(module := make(), loader(), *callbacks, max_steps=30)
        return module

    with pytest.warns(RuntimeWarning, match="Fast mode steps aside.*pass loss_fn"):
        assert_same_weights(run(HybridOptimization("fast")), run())


@pytest.mark.filterwarnings("error:HybridOptimization")
def test_the_race_waits_a_step_for_what_the_modules_own_hook_sets():
    class Weighted(Regressor):
        def on_train_batch_start(self, batch, batch_idx):
            self.weight = 2.0

        def loss(self, batch):
            return self.weight * super().loss(batch)

    fit(Weighted(), loader(), callback := HybridOptimization("fast"), max_steps=60)
    assert (callback.events[0].kind, callback.events[0].step) == ("lead", 3)


def test_a_resumed_run_equals_the_unbroken_one_from_every_stage():
    def run(resume=None):
        torch.manual_seed(0)
        module, callback = Examined(nn.Sequential(nn.BatchNorm1d(20), Student().network)), HybridOptimization("fast")
        saver = ModelCheckpoint("resumed" if resume else "saved", "{epoch}", save_top_k=-1)
        fit(
            module,
            lessons(12),
            callback,
            saver,
            StopAt(132),
            max_epochs=200,
            enable_checkpointing=True,
            ckpt_path=resume,
        )
        return module, callback

    (unbroken, callback), stages = run(), {}
    for epoch in range(10):
        stored = torch.load(f"saved/epoch={epoch}.ckpt", weights_only=True)["callbacks"]["HybridOptimization"]
        trial = stored["scratch"]["trial"]
        stages[stored["steering"]["incumbent"]["method"], trial and bool(trial["real"]["losses"])] = epoch
    assert {("rotated", False), ("rotated", True), ("rotated", None)} <= stages.keys()
    for epoch in stages.values():
        resumed, again = run(f"saved/epoch={epoch}.ckpt")
        assert_same_weights(resumed, unbroken)
        assert (again.summary(), again.events, again.trials) == (callback.summary(), callback.events, callback.trials)


@pytest.mark.parametrize(("first", "then"), [("fast", "fast"), ("auto", "fast"), ("fast", "auto"), ("fast", None)])
@pytest.mark.slow
def test_a_finished_fit_trains_on_in_any_mode(first, then):
    trainer = fit(module := Student(), lessons(), HybridOptimization(first), max_epochs=1)
    trainer.save_checkpoint("last.ckpt")
    callbacks = [HybridOptimization(then)] if then else []
    fit(again := Student(), lessons(), *callbacks, max_epochs=3, ckpt_path="last.ckpt")
    assert again.test_loss() < module.test_loss()


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before")
@pytest.mark.parametrize("limits", [{"max_steps": 90}, {"max_epochs": 1}])
def test_a_resume_in_mid_epoch_follows_the_new_plan(limits):
    saver, logger = ModelCheckpoint("saved", "{step}", every_n_train_steps=30, save_top_k=-1), Recorder()
    fit(Student(lr=1e-5), lessons(90), HybridOptimization("fast"), saver, max_steps=50, enable_checkpointing=True)
    options = limits | {"ckpt_path": "saved/step=30.ckpt", "logger": logger, "log_every_n_steps": 10}
    fit(Student(lr=1e-5), lessons(90), HybridOptimization("fast"), **options)
    rates = {step: row["hybrid/learning_rate"] for step, row in logger.rows if "hybrid/learning_rate" in row}
    assert rates[69] / rates[79] == pytest.approx(21 / 11, rel=0.1)


@pytest.mark.parametrize("change", ["freeze", "grow", "overwrite in validation"])
def test_a_change_in_mid_fit_is_kept(change):
    class Changing(Examined):
        def on_train_epoch_start(self):
            if self.current_epoch == 2 and change == "freeze":
                self.kept = self.network[0].requires_grad_(False).weight.clone()
            if self.current_epoch == 2 and change == "grow":
                self.network.append(added := nn.BatchNorm1d(2))
                self.trainer.optimizers[0].add_param_group({"params": list(added.parameters())})
            if self.current_epoch == 2 and change == "overwrite in validation":
                assert not self.network[0].bias.any()

        def on_validation_epoch_end(self):
            if self.current_epoch == 1 and change == "overwrite in validation":
                self.network[0].bias.data.zero_()

    fit(module := Changing(lr=1e-4), lessons(20), callback := HybridOptimization("fast", guard=None), max_epochs=4)
    assert callback.summary()["rotated_steps"] > (10 if change == "grow" else 50)
    assert change != "freeze" or torch.equal(module.network[0].weight, module.kept)


def test_a_projection_at_each_epochs_end_makes_it_step_aside():
    (module := Regressor()).on_train_epoch_end = lambda: module.network[0].weight.data.clamp_(-0.1, 0.1)
    with pytest.warns(RuntimeWarning, match="steps aside.*between epochs"):
        assert trained(module).summary()["extra_work"] < 20


def test_a_schedule_that_rises_above_its_first_rate_is_not_capped_there():
    def cyclic(module):
        optimizer = optim.Adam(module.parameters())
        schedule = optim.lr_scheduler.CyclicLR(optimizer, 1e-5, 1e-2, 10, cycle_momentum=False)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    callback = HybridOptimization("fast")
    fit(Student(nn.Sequential(nn.LayerNorm(20), nn.AdaptiveAvgPool1d(2)), cyclic), lessons(), callback, max_steps=100)
    assert callback.state_dict()["runtime"]["annealing"]["unit"] > 5e-3
