"""Differentiable integrated communication and computing in PyTorch."""

__version__ = "0.1.0"

from typing import TYPE_CHECKING

from torchicc._core import lazy

__all__ = ["aggregate", "configure", "load", "pretrained", "save", "stream"]

if TYPE_CHECKING:
    from torchicc.checkpoints import load, pretrained
    from torchicc.checkpoints import save_link as save
    from torchicc.execution import configure
    from torchicc.links.aggregation import aggregate
    from torchicc.streams import stream
else:
    _HOMES = {
        "aggregate": "torchicc.links.aggregation:aggregate",
        "configure": "torchicc.execution:configure",
        "load": "torchicc.checkpoints:load",
        "pretrained": "torchicc.checkpoints:pretrained",
        "save": "torchicc.checkpoints:save_link",
        "stream": "torchicc.streams:stream",
    }

    def __getattr__(name: str) -> object:
        return lazy.attribute(__name__, name, _HOMES)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
