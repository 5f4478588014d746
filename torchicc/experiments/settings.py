"""Finding and composing a run's configuration."""

from pathlib import Path

import hydra
from omegaconf import DictConfig

from torchicc.experiments.config.overrides import legible, remember

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def compose(*overrides: str) -> DictConfig:
    """The configuration that these command-line overrides give, for use from Python."""
    words = [legible(word) for word in overrides]
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return remember(hydra.compose("config", words), words, "config")
