"""`fit`, `validate` and `test`: LightningCLI with the callback, the loggers and the shipped configs."""

import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any, NoReturn

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger
from lightning.pytorch.utilities import rank_zero_info

from hybrid_opt.command.configs import find_config, read_config
from hybrid_opt.command.methods import Method, RecipeCallback, wandb_id
from hybrid_opt.curvature.subspaces import NAMES
from hybrid_opt.hosts.lightning.callback import HybridOptimization
from hybrid_opt.reporting.wandb_media import has_key

# What jsonargparse says about the other types that a value might have had.
_NOISE = ("Does not validate against", "Subtypes:", "Errors:", "- Expected a <class 'NoneType'>", "Given value type:")


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        # In place of a usage text of a hundred lines.
        lines = [line for line in message.splitlines() if not line.strip().startswith(_NOISE)]
        raise ValueError("\n".join(lines)) from ex


class RecipeCLI(LightningCLI):
    def __init__(self, arguments: list[str], name: str) -> None:
        self.name = name
        super().__init__(
            LightningModule,
            subclass_mode_model=True,
            args=arguments,
            parser_class=_Parser,
            parser_kwargs={"prog": "hybrid-opt"},
            seed_everything_default=0,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--method", type=Method, default="hybrid", help="adam leaves the callback's steps out.")
        parser.add_argument("--wandb", type=bool, default=True, help="Log to W&B: offline if there is no key.")
        parser.add_argument("--project", type=str, default="hybrid-opt", help="The W&B project.")
        parser.add_class_arguments(
            HybridOptimization, "hybrid", skip={"subspace", "loss_fn", "record"}, instantiate=False
        )
        parser.add_argument("--hybrid.subspace", choices=["auto", *NAMES], default="auto", help="How P is chosen.")
        parser.set_defaults({"trainer.default_root_dir": "runs"})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        path = self.config[self.config.subcommand].ckpt_path
        if path and not Path(path).is_file():
            raise FileNotFoundError(f"There is no checkpoint at {path}. Give the path of a .ckpt file.")
        if path and not zipfile.is_zipfile(path):
            raise ValueError(f"{path} is not a checkpoint, or is truncated. Give the path of a whole .ckpt file.")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self.config[str(self.subcommand)]
        if self.subcommand != "fit" and not options.ckpt_path:
            rank_zero_info("No --ckpt_path was given, so the model is untrained.")
        # Asking loads the data, so that a wrong path fails before a run is started.
        description = getattr(self.datamodule, "description", None)
        rank_zero_info(f"Data: {description or type(self.datamodule).__name__}")
        name = f"{self.name} ({options.method})"
        self.trainer_defaults["callbacks"] = RecipeCallback(
            name, options.method, record=True, **options.hybrid.as_dict()
        )
        if options.trainer.logger in (None, True):
            kwargs["logger"] = self._loggers(options, name, description)
        return super().instantiate_trainer(**kwargs)

    def _loggers(self, options: Any, name: str, data: str | None) -> list[Logger]:
        root = Path(options.trainer.default_root_dir or ".")
        root.mkdir(parents=True, exist_ok=True)
        # The version is fixed now, or spawned ranks and this process would each take the next free one.
        loggers: list[Logger] = [CSVLogger(root, self.name, CSVLogger(root, self.name).version)]
        if options.wandb:
            __import__("wandb")
            config = {"method": options.method, "data_source": data, "hybrid": options.hybrid.as_dict()}
            resumed = wandb_id(options.ckpt_path) if self.subcommand == "fit" and options.ckpt_path else None
            loggers.append(
                WandbLogger(name, root, id=resumed, project=options.project, config=config, mode=wandb_mode())
            )
        return loggers

    def after_fit(self) -> None:
        folder = self.trainer.log_dir
        rank_zero_info(f"The run is in {folder}. To see what happened: hybrid-opt report {folder}")


def wandb_mode() -> str | None:
    """For `wandb.init`, since the logger's own `offline` would overrule WANDB_MODE."""
    return os.environ.get("WANDB_MODE") or (None if has_key() else "offline")


def prepare_process() -> None:
    # Sigmoid nets make denormals, which are slow on a CPU.
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", ".*does not have many workers.*")
    warnings.filterwarnings("ignore", ".*LeafSpec.*")
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")


def train(arguments: list[str]) -> None:
    prepare_process()
    arguments = [
        part for word in arguments for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    paths = []
    for i, word in enumerate(arguments[:-1]):
        if word in ("--config", "-c"):
            paths.append(find_config(arguments[i + 1]))
            # Passed on as text, so that the file is decoded in one place.
            arguments[i + 1] = json.dumps(read_config(paths[-1]), default=str)
    if not paths and not any(word.startswith(("--model", "--help", "-h")) for word in arguments):
        raise ValueError(f"{arguments[0]} needs a recipe, as in: hybrid-opt {arguments[0]} --config autoencoder")
    RecipeCLI(arguments, paths[0].stem if paths else "run")
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        # Left to the interpreter's exit, gloo's threads sometimes abort the process.
        torch.distributed.destroy_process_group()
