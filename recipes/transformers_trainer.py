"""Fast mode in transformers' Trainer: a small GPT learns the text of Python's own help, with no download."""

from pydoc_data.topics import topics

import torch
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

from hybrid_opt import attach

torch.manual_seed(0)
text = torch.tensor(list(" ".join(topics.values()).encode("ascii", "ignore")))
rows = [{"input_ids": row, "labels": row} for row in text.unfold(0, 64, 64)]
config = GPT2Config(vocab_size=128, n_positions=64, n_embd=64, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0)
arguments = TrainingArguments(
    "runs/transformers", max_steps=200, learning_rate=1e-3, per_device_train_batch_size=16, logging_steps=50
)
trainer = Trainer(GPT2LMHeadModel(config), arguments, train_dataset=rows[256:], eval_dataset=rows[:256])
attach(trainer, "fast")
trainer.train()
print(trainer.evaluate())
