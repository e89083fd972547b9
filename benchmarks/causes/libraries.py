"""Trains healthy models of other libraries, as their guides do, and prints any cause that they are given."""

import argparse
import logging
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import lightning.pytorch as lightning
import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.trial import QUIET
from hybrid_opt import HybridOptimization

_STEPS, _ROWS, _LENGTH, _VOCABULARY = 250, 32, 16, 32
_SMALL = {"hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 96}
Task = tuple[lightning.LightningModule, Any]


class Wrapped(lightning.LightningModule):
    def __init__(self, network: nn.Module, loss: Callable[..., Tensor], lr: float = 1e-3) -> None:
        super().__init__()
        self.network, self.loss, self.lr = network, loss, lr

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self.loss(self.network, *batch)

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW([param for param in self.parameters() if param.requires_grad], self.lr)


def _loader(*tensors: Tensor) -> Any:
    return DataLoader(TensorDataset(*tensors), _ROWS, shuffle=True)


def _digits() -> Any:
    images, labels = load_digits(return_X_y=True)
    return _loader(torch.tensor(images).float().view(-1, 1, 8, 8) / 8 - 1, torch.tensor(labels))


def _texts() -> Any:
    """Each counts upwards in steps of its own. Its label follows from its first token."""
    strides = torch.randint(4, (4096,))
    starts = torch.randint(_VOCABULARY, (len(strides), 1))
    return _loader((starts + (strides[:, None] + 1) * torch.arange(_LENGTH)) % _VOCABULARY, starts[:, 0] % 10)


def forecaster(kind: str, **settings: Any) -> Task:
    library = import_module("pytorch_forecasting")
    data = import_module("pytorch_forecasting.data.examples").generate_ar_data(
        seasonality=10.0, timesteps=200, n_series=30
    )
    data = data.astype({"series": str})
    known = {"static_categoricals": ["series"], "time_varying_known_reals": ["time_idx"], "add_relative_time_idx": True}
    series = library.TimeSeriesDataSet(
        data,
        time_idx="time_idx",
        target="value",
        group_ids=["series"],
        time_varying_unknown_reals=["value"],
        max_encoder_length=24,
        max_prediction_length=6,
        **({} if kind == "NBeats" else known),
    )
    module = getattr(library, kind).from_dataset(series, log_interval=-1, **settings)
    return module, series.to_dataloader(train=True, batch_size=_ROWS)


def _transformer(kind: str, **settings: Any) -> Any:
    model = getattr(import_module("transformers"), kind)
    return model(model.config_class(**settings))


def language_model(kind: str, **settings: Any) -> Task:
    network = _transformer(kind, vocab_size=_VOCABULARY, **settings)
    return Wrapped(network, lambda model, text, _: model(text, labels=text).loss), _texts()


def classifier(kind: str, data: Callable[[], Any], **settings: Any) -> Task:
    return Wrapped(_transformer(kind, num_labels=10, **settings), lambda model, x, y: model(x, labels=y).loss), data()


def adapter() -> Task:
    (module, texts), peft = language_model("LlamaForCausalLM", **_SMALL), import_module("peft")
    lightning.Trainer(max_steps=_STEPS, **QUIET).fit(module, texts)
    network = peft.get_peft_model(module.network, peft.LoraConfig(target_modules="all-linear"))
    return Wrapped(network, lambda model, text, _: model(text.flip(1), labels=text.flip(1)).loss), texts


def diffusion() -> Task:
    diffusers = import_module("diffusers")
    blocks = {"down_block_types": ["DownBlock2D", "AttnDownBlock2D"], "up_block_types": ["AttnUpBlock2D", "UpBlock2D"]}
    network = diffusers.UNet2DModel(
        8, 1, 1, block_out_channels=(8, 16), layers_per_block=1, norm_num_groups=4, **blocks
    )
    schedule = diffusers.DDPMScheduler()

    def loss(model: Any, images: Tensor, _: Tensor) -> Tensor:
        noise, times = torch.randn_like(images), torch.randint(1000, (len(images),))
        return functional.mse_loss(model(schedule.add_noise(images, noise, times), times).sample, noise)

    return Wrapped(network, loss), _digits()


def segmenter() -> Task:
    monai = import_module("monai")
    network, dice = monai.networks.nets.UNet(2, 1, 1, (8, 16, 32), (2, 2), num_res_units=2), monai.losses.DiceLoss
    return Wrapped(network, lambda model, x, _: dice(sigmoid=True)(model(x), x.roll(1, -1) > 0), 1e-2), _digits()


def graph_network() -> Task:
    geometric = import_module("torch_geometric")
    graph = geometric.datasets.KarateClub()[0]

    def loss(model: Any, x: Tensor, edges: Tensor, y: Tensor) -> Tensor:
        return functional.cross_entropy(model(x, edges), y)

    data = DataLoader([(graph.x, graph.edge_index, graph.y)] * 50, batch_size=None)  # type: ignore[arg-type,var-annotated]
    return Wrapped(geometric.nn.GAT(34, 16, 2, 4, heads=4, dropout=0.5), loss, 5e-3), data


def decoder() -> Task:
    library = import_module("x_transformers")
    layers = library.Decoder(dim=32, depth=2, heads=2, rotary_pos_emb=True)
    network = library.TransformerWrapper(num_tokens=_VOCABULARY, max_seq_len=_LENGTH, attn_layers=layers)
    return Wrapped(library.AutoregressiveWrapper(network), lambda model, text, _: model(text)), _texts()


_IMAGES = {"num_channels": 1, "image_size": 8}
MODELS: dict[str, Callable[[], Task]] = {
    "TemporalFusionTransformer": lambda: forecaster("TemporalFusionTransformer", learning_rate=0.03),
    "TemporalFusionTransformer at its default rate": lambda: forecaster("TemporalFusionTransformer"),
    "DeepAR": lambda: forecaster("DeepAR", learning_rate=1e-2, hidden_size=30),
    "NBeats": lambda: forecaster("NBeats", learning_rate=1e-3, widths=[32, 128]),
    "GPT-2": lambda: language_model("GPT2LMHeadModel", n_embd=48, n_layer=2, n_head=4),
    "Mixtral": lambda: language_model("MixtralForCausalLM", num_key_value_heads=2, num_local_experts=4, **_SMALL),
    "T5": lambda: language_model(
        "T5ForConditionalGeneration", d_model=32, d_kv=8, d_ff=64, num_layers=2, decoder_start_token_id=0
    ),
    "BERT": lambda: classifier("BertForSequenceClassification", _texts, vocab_size=_VOCABULARY, **_SMALL),
    "ViT": lambda: classifier("ViTForImageClassification", _digits, patch_size=2, **_IMAGES | _SMALL),
    "ResNet": lambda: classifier(
        "ResNetForImageClassification", _digits, num_channels=1, hidden_sizes=[32, 64], depths=[2, 2]
    ),
    "Llama with LoRA": adapter,
    "diffusion U-Net": diffusion,
    "MONAI's U-Net": segmenter,
    "graph attention": graph_network,
    "x-transformers": decoder,
}


class _Losses(lightning.Callback):
    def __init__(self) -> None:
        self.losses: list[float] = []

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, *_: Any) -> None:
        self.losses.append(float(outputs["loss"]))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.causes.libraries", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS), metavar="MODEL")
    parser.add_argument("--mode", choices=("auto", "monitor"), default="monitor")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", "(?!HybridOptimization)")
    torch.set_num_threads(1)
    print("| model | first loss | last loss | causes |\n| --- | --- | --- | --- |")
    for name in options.models:
        lightning.seed_everything(options.seed)
        (module, data), hybrid, log = MODELS[name](), HybridOptimization(options.mode), _Losses()
        lightning.Trainer(callbacks=[hybrid, log], max_steps=_STEPS, **QUIET).fit(module, data)
        causes = " ".join(map(str, hybrid.causes)) or "none"
        print(f"| {name} | {log.losses[0]:.3g} | {np.mean(log.losses[-20:]):.3g} | {causes} |", flush=True)


if __name__ == "__main__":
    main()
