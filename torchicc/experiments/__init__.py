"""Training and experiments, through Lightning and Hydra. No other package imports either.

`train_link` trains a link that you have built, and `run_experiment` runs a whole experiment.
`compose`, `train` and `evaluate` are the steps of the commands, for a program that changes the
configuration between them.
"""

from typing import TYPE_CHECKING

from torchicc._core import lazy

__all__ = ["ExperimentResults", "compose", "evaluate", "run_experiment", "train", "train_link"]

if TYPE_CHECKING:
    from torchicc.experiments.link_training import train_link
    from torchicc.experiments.run import ExperimentResults, evaluate, run_experiment, train
    from torchicc.experiments.settings import compose
else:
    _HOMES = {
        "ExperimentResults": "torchicc.experiments.run:ExperimentResults",
        "compose": "torchicc.experiments.settings:compose",
        "evaluate": "torchicc.experiments.run:evaluate",
        "run_experiment": "torchicc.experiments.run:run_experiment",
        "train": "torchicc.experiments.run:train",
        "train_link": "torchicc.experiments.link_training:train_link",
    }

    def __getattr__(name: str) -> object:
        return lazy.attribute(__name__, name, _HOMES)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
