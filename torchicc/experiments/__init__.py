"""Training and experiments, through Lightning and Hydra. No other package imports either.

`train_link` trains a link that you have built, and `run_experiment` runs a whole experiment.
`compose`, `train` and `evaluate` are the steps of the commands, for a program that changes the
configuration between them.
"""

from torchicc.experiments.link_training import train_link
from torchicc.experiments.run import ExperimentResults, evaluate, run_experiment, train
from torchicc.experiments.settings import compose

__all__ = ["ExperimentResults", "compose", "evaluate", "run_experiment", "train", "train_link"]
