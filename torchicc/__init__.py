"""Differentiable integrated communication and computing in PyTorch."""

__version__ = "0.1.0"

from torchicc.checkpoints import load, pretrained
from torchicc.checkpoints import save_link as save
from torchicc.execution import configure
from torchicc.links.aggregation import aggregate
from torchicc.streams import stream

__all__ = ["aggregate", "configure", "load", "pretrained", "save", "stream"]
