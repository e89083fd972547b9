"""Fast mode in a loop of your own, on scikit-learn's digits: python loop.py"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional

from hybrid_opt import Hybrid

STEPS = 400

torch.manual_seed(0)
images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
images = images.float() / 16
model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
optimizer = torch.optim.AdamW(model.parameters(), 1e-3)


def loss_fn(model: nn.Module, rows: torch.Tensor) -> torch.Tensor:
    return functional.cross_entropy(model(images[rows]), labels[rows])


@torch.no_grad()
def validate(model: nn.Module) -> torch.Tensor:
    return loss_fn(model, torch.arange(1500, len(images)))


hybrid = Hybrid(model, optimizer, loss_fn, "fast", total_steps=STEPS, validate=validate)
for step in range(1, STEPS + 1):
    hybrid.loss(torch.randint(1500, (64,))).backward()
    optimizer.step()
    optimizer.zero_grad()
    if step % 100 == 0:
        print(f"step {step}: validation loss {hybrid.validate():.3f}")
hybrid.finish()
