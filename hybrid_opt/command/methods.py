"""The two contestants of the command's runs. Both leave the same record."""

from typing import Any, Literal

from hybrid_opt.callback.hybrid import HybridOptimization

Method = Literal["hybrid", "adam"]


class RecipeCallback(HybridOptimization):
    """With the method "adam" it only reads and reports. Monitoring would cost the baseline time for its probes."""

    def __init__(self, name: str, method: Method, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._name = name
        if method == "adam":
            self._mode = "off"

    def _run_name(self, trainer: Any, pl_module: Any) -> str:
        return self._name
