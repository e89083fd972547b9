"""Trainers of transformers, TRL and sentence-transformers. Each function returns one, for this many steps."""

from pathlib import Path
from typing import Any

from benchmarks.ordinary.data import reviews, shakespeare

_QUIET = {
    "use_cpu": True,
    "report_to": "none",
    "save_strategy": "no",
    "disable_tqdm": True,
    "output_dir": "runs/client",
}


def causal_lm(folder: Path, steps: int, seed: int) -> Any:
    """From scratch, on characters."""
    from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

    train, held_out = ([{"input_ids": row, "labels": row} for row in part[0]] for part in shakespeare(folder))
    config = GPT2Config(vocab_size=128, n_positions=64, n_embd=128, n_layer=2, n_head=4, bos_token_id=0, eos_token_id=0)
    recipe = {"learning_rate": 5e-4, "lr_scheduler_type": "cosine", "warmup_steps": 20, "weight_decay": 0.1}
    sizes = {"per_device_train_batch_size": 16, "per_device_eval_batch_size": 64}
    arguments = TrainingArguments(max_steps=steps, seed=seed, **recipe, **sizes, **_QUIET)
    return Trainer(GPT2LMHeadModel(config), arguments, train_dataset=train, eval_dataset=held_out[:256])


def lora(folder: Path, steps: int, seed: int) -> Any:
    """DistilGPT-2 learns to write a review's sentiment after it."""
    from datasets import Dataset
    from peft import LoraConfig
    from trl import SFTConfig, SFTTrainer

    texts = [f"{text} Verdict: {('bad', 'good')[label]}" for text, label in zip(*reviews(folder), strict=True)]
    train, held_out = (Dataset.from_dict({"text": part}) for part in (texts[64:2000], texts[:64]))
    sizes = {"per_device_train_batch_size": 4, "max_length": 32, "bf16": False, "gradient_checkpointing": False}
    arguments = SFTConfig(max_steps=steps, seed=seed, learning_rate=2e-4, **sizes, **_QUIET)
    adapters = LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True)
    return SFTTrainer(
        "distilbert/distilgpt2", arguments, train_dataset=train, eval_dataset=held_out, peft_config=adapters
    )


def sentence_embeddings(folder: Path, steps: int, seed: int) -> Any:
    """MiniLM learns to match the two halves of a review."""
    from datasets import Dataset
    from sentence_transformers import SentenceTransformer, SentenceTransformerTrainer
    from sentence_transformers import SentenceTransformerTrainingArguments as Arguments
    from sentence_transformers.sentence_transformer.losses import MultipleNegativesRankingLoss

    words = [text.split() for text in reviews(folder)[0] if len(text.split()) >= 10]
    pairs = [{"anchor": " ".join(one[: len(one) // 2]), "positive": " ".join(one[len(one) // 2 :])} for one in words]
    train, held_out = Dataset.from_list(pairs[512:]), Dataset.from_list(pairs[:512])
    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")
    sizes = {"per_device_train_batch_size": 16, "per_device_eval_batch_size": 16}
    arguments = Arguments(max_steps=steps, seed=seed, learning_rate=2e-5, warmup_steps=steps // 10, **sizes, **_QUIET)
    loss = MultipleNegativesRankingLoss(model)
    return SentenceTransformerTrainer(model, arguments, train_dataset=train, eval_dataset=held_out, loss=loss)
