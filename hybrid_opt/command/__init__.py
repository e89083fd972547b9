"""The `hybrid-opt` command. Each subcommand imports what it needs, so that `--help` answers at once."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

_TRAINER_COMMANDS = {
    "fit": "train a recipe: hybrid-opt fit --config autoencoder",
    "validate": "validate a checkpoint: hybrid-opt validate --config autoencoder --ckpt_path FILE",
    "test": "test a checkpoint: hybrid-opt test --config autoencoder --ckpt_path FILE",
}
_EXTRAS = {
    "recipes": (
        *("jsonargparse", "docstring_parser", "typeshed_client", "mlxtend", "matplotlib"),
        *("scipy", "sklearn", "wandb", "plotly", "jinja2"),
    ),
    "dashboard": ("wandb_workspaces",),
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        _dispatch(arguments)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("HYBRID_OPT_DEBUG"):
            raise
        print(f"hybrid-opt: {message}", file=sys.stderr)
        return 2
    return 0


def _explain(error: Exception) -> str | None:
    """A message for what the user can put right, and None for what needs a traceback."""
    if isinstance(error, ModuleNotFoundError):
        package = (error.name or "").partition(".")[0]
        for extra, packages in _EXTRAS.items():
            if package in packages:
                return f"this needs {package}. Install the extra: pip install '.[{extra}]' in the project's folder."
    if isinstance(error, ValueError | OSError) or type(error).__name__ == "MisconfigurationException":
        return str(error)
    return None


def _dispatch(arguments: list[str]) -> None:
    if arguments and arguments[0] in _TRAINER_COMMANDS:
        # LightningCLI's own message for these names another way to install them.
        for package in ("jsonargparse", "docstring_parser", "typeshed_client"):
            __import__(package)
        from hybrid_opt.command.train import train

        train(arguments)
        return
    options = vars(_parser().parse_args(arguments))
    command = options.pop("command")
    if command == "demo":
        from hybrid_opt.command.demo import demo

        demo(**options)
    elif command == "report":
        from hybrid_opt.reporting.page import write_report

        print(f"Wrote {write_report(**options)}")
    elif command == "dashboard":
        from hybrid_opt.reporting.dashboard import dashboard

        print(dashboard(**options))
    else:
        from hybrid_opt.command.reproduce import reproduce

        reproduce(**options)


def _seconds(text: str) -> float:
    if not 0 < (seconds := float(text)) < 1e9:
        raise argparse.ArgumentTypeError(f"must be a positive number of seconds, not {text}")
    return seconds


def _column(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdigit() else text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hybrid-opt", description="Adam with low-rank Newton steps where it stalls.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="race Adam against the callback: on a stall, and on healthy training")
    demo.add_argument(
        "--task", choices=("autoencoder", "relu_autoencoder", "pinn", "transformer"), help="default: the first two"
    )
    demo.add_argument("--seconds", type=_seconds, help="training time for each (default: 15 to 40, by task)")
    demo.add_argument("--output", type=Path, default=Path("runs/demo"), help="where results go (default: runs/demo)")
    demo.add_argument("--seed", type=int, default=0)

    for name, description in _TRAINER_COMMANDS.items():
        commands.add_parser(name, help=description)

    report = commands.add_parser("report", help="turn run records into one HTML page")
    report.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="a record, or a folder with records in it")
    report.add_argument("-o", "--output", type=Path, default=Path("report.html"), help="default: report.html")

    dashboard = commands.add_parser("dashboard", help="save a ready workspace to a W&B project")
    dashboard.add_argument("--entity", help="the W&B user or team (default: WANDB_ENTITY)")
    dashboard.add_argument("--project", default="hybrid-opt", help="default: hybrid-opt")
    dashboard.add_argument("--prefix", default="", help="the prefix of your WandbLogger, if it has one")
    dashboard.add_argument("--dry-run", action="store_true", help="print the specification, offline")

    reproduce = commands.add_parser("reproduce", help="run an experiment of the paper")
    reproduce.add_argument("--config", required=True, help="a shipped experiment's name, or a YAML file")
    reproduce.add_argument("--data", type=Path, help="a LIBSVM, CSV or npz file in place of the stand-in")
    reproduce.add_argument("--label", type=_column, help="the label's column in a CSV file, by name or from 0")
    reproduce.add_argument("--mnist", type=Path, help="a folder of IDX files in place of the 5,000 shipped images")
    reproduce.add_argument("--seconds", type=_seconds, help="the time for each method, in place of the config's")
    reproduce.add_argument("--output", type=Path, default=Path("runs/paper"), help="default: runs/paper")
    return parser
