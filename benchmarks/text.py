"""A small language model on real text: the topics of Python's own help, character by character."""

from collections.abc import Iterable
from itertools import count
from pydoc_data.topics import topics

import torch
from torch import nn

from benchmarks.sequences import Batch
from hybrid_opt.tasks.transformer import Decoder

LENGTH, BATCH_SIZE = 32, 32


def language_model() -> nn.Module:
    return Decoder(vocabulary=128, length=LENGTH, width=32, layers=2, heads=2)


def passages() -> tuple[Iterable[Batch], Batch]:
    """The last tenth of the text is the test set."""
    words = " ".join(topics[name] for name in sorted(topics)).split()
    text = torch.tensor(list(" ".join(words).encode("ascii", "ignore")))
    train, test = (part.unfold(0, LENGTH + 1, 1) for part in text.tensor_split([len(text) * 9 // 10]))

    def pairs(rows: torch.Tensor) -> Batch:
        return rows[:, :-1], rows[:, 1:]

    return (pairs(train[torch.randint(len(train), (BATCH_SIZE,))]) for _ in count()), pairs(test[:: 2 * LENGTH])
