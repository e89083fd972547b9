"""`attach`, on a tiny GPT that is made here. Nothing is downloaded."""

from collections import defaultdict
from pathlib import Path

import pytest
import torch
from transformers import EarlyStoppingCallback, GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

from hybrid_opt import Hybrid, HybridOptimization, attach
from hybrid_opt.reporting.record import read_runs
from tests.oracles import vector

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("error:HybridOptimization")]


def counting(rows, seed=0, noise=0.0):
    """Each row counts up by a step of its own. Some labels are left out, so batches differ in their number."""
    generator = torch.Generator().manual_seed(seed)
    start, step = torch.randint(16, (2, rows, 1), generator=generator)
    tokens = (start + step % 4 * torch.arange(8)) % 16
    redrawn, hidden = torch.rand(2, rows, 8, generator=generator)
    tokens = tokens.where(redrawn >= noise, torch.randint(16, (rows, 8), generator=generator))
    return [{"input_ids": x, "labels": y} for x, y in zip(tokens, tokens.where(hidden > 0.3, -100), strict=True)]


def made(kind=Trainer, data=None, wrap=lambda model: model, callbacks=None, **options):
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    model = wrap(GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)))
    usual = {
        "max_steps": 60,
        "learning_rate": 1e-3,
        "per_device_train_batch_size": 16,
        "per_device_eval_batch_size": 64,
    }
    quiet = {"use_cpu": True, "report_to": "none", "save_strategy": "no", "disable_tqdm": True, "output_dir": "out"}
    arguments = TrainingArguments(**usual | quiet | options)
    return kind(
        model, arguments, train_dataset=data or counting(640), eval_dataset=counting(64, 1), callbacks=callbacks
    )


def trained(mode=None, resume=None, arguments=None, **options):
    trainer = made(**options)
    trainer.hybrid = mode and attach(trainer, mode, **arguments or {})
    trainer.train(resume)
    return trainer


def weights(trainer):
    return vector(trainer.model.parameters())


def test_fast_mode_ends_below_the_recipe_and_its_metrics_go_through_the_log():
    options = {"gradient_accumulation_steps": 2, "gradient_checkpointing": True, "logging_steps": 20}
    trainer, plain = trained("fast", arguments={"record": True}, **options), trained(**options)
    assert isinstance(trainer.hybrid, Hybrid)
    assert trainer.evaluate()["eval_loss"] < 0.9 * plain.evaluate()["eval_loss"]
    rows = [row for row in trainer.state.log_history if "loss" in row]
    assert [row["step"] for row in rows] == [20, 40, 60]
    assert [row["hybrid/loss"] for row in rows] == pytest.approx([row["loss"] for row in rows], rel=0.25)
    assert trainer.lr_scheduler.last_epoch == 60
    assert read_runs(Path(trainer.args.output_dir))[0].finished


class Tallying(Trainer):
    """It keeps figures of its own, as TRL's trainers do."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.tokens, self.figures = 0, {"train": defaultdict(list)}

    def compute_loss(self, model, inputs, *args, **kwargs):
        self.tokens += inputs["input_ids"].numel()
        self.figures["train"]["calls"].append(1)
        return super().compute_loss(model, inputs, *args, **kwargs)


def test_monitoring_leaves_a_subclass_and_its_run_bit_identical():
    trainer, plain = (
        trained(mode, kind=Tallying, max_steps=15, label_smoothing_factor=0.1) for mode in ("monitor", None)
    )
    assert trainer.hybrid.summary()["probes"] > 0
    assert torch.equal(weights(trainer), weights(plain))
    assert (trainer.tokens, trainer.figures) == (plain.tokens, plain.figures)


def test_always_mode_takes_sigmasvd_steps():
    trainer = trained("always", max_steps=4)
    assert trainer.hybrid.summary()["sigmasvd_steps"] == 4
    assert trainer.evaluate()["eval_loss"] < made().evaluate()["eval_loss"]


@pytest.mark.slow
def test_a_shadow_of_adapters_steps_as_the_trainer_does(monkeypatch):
    """With accumulation over batches of unequal labels, clipping and a schedule. At the same rate, the two tie."""
    peft = pytest.importorskip("peft")
    monkeypatch.setattr("hybrid_opt.methods.method.RATE_RATIO", 1.0)
    monkeypatch.setattr("hybrid_opt.engine.first_leader.trained_share", lambda params: 1.0)

    def adapted(model):
        for layer in model.modules():
            layer.p = 0.0
        model = peft.get_peft_model(model, peft.LoraConfig(target_modules=["c_attn"], fan_in_fan_out=True))
        frozen.extend((param, param.clone()) for param in model.parameters() if not param.requires_grad)
        return model

    frozen, options = (
        [],
        {"gradient_accumulation_steps": 2, "max_grad_norm": 1e-3, "optim": "sgd", "learning_rate": 50.0},
    )
    real, shadow = trained("fast", wrap=adapted, **options).hybrid.trials[0].arms
    assert (shadow.rate, shadow.score) == (1, pytest.approx(real.score, rel=1e-5))
    assert all(torch.equal(*pair) for pair in frozen)


def test_a_run_resumed_in_the_middle_of_an_epoch_equals_the_unbroken_one():
    options = {"save_strategy": "steps", "save_steps": 25}
    unbroken, resumed = trained("fast", **options), trained("fast", "out/checkpoint-25", **options)
    assert torch.equal(weights(resumed), weights(unbroken))
    assert resumed.hybrid.summary() == unbroken.hybrid.summary()
    assert trained(None, "out/checkpoint-25").state.global_step == 60


@pytest.mark.slow
def test_the_best_checkpoint_is_what_was_evaluated_and_is_loaded_at_an_early_stop():
    each = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 20, "save_steps": 20}
    best = {"load_best_model_at_end": True, "metric_for_best_model": "loss", "callbacks": [EarlyStoppingCallback(2)]}
    trainer = trained("fast", data=counting(32, noise=0.5), max_steps=2000, learning_rate=1e-2, **each, **best)
    evaluations = [row["step"] for row in trainer.state.log_history if "eval_loss" in row]
    assert evaluations == list(range(20, trainer.state.global_step + 1, 20))
    assert trainer.state.global_step < 600
    assert trainer.evaluate()["eval_loss"] == pytest.approx(trainer.state.best_metric)


class TestMisuse:
    def test_the_callback_handed_to_the_trainer(self):
        with pytest.raises(ValueError, match=r"hybrid_opt\.attach\(trainer\)"):
            made(callbacks=[HybridOptimization()])

    def test_another_kind_of_trainer(self):
        with pytest.raises(TypeError, match=r"needs a transformers\.Trainer"):
            attach(object())

    def test_attaching_twice(self):
        attach(trainer := made())
        with pytest.raises(ValueError, match="joined already"):
            attach(trainer)

    def test_a_metric_of_unknown_direction(self):
        with pytest.raises(ValueError, match="Should eval_quality rise or fall"):
            trained("fast", arguments={"guard": "quality"})
