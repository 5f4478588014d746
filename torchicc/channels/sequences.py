"""A channel that replays the user's own matrices in their order."""

import logging
import math

import numpy as np
import torch
from torch import Tensor

from torchicc.channels.base import check_slots
from torchicc.channels.dataset import ChannelDataset
from torchicc.channels.diagnostics import log_once, sample_correlation
from torchicc.channels.recorded import HOST, Recorded, distinct, unit_power
from torchicc.streams import integers, stream

_SURVEYED = 2**21  # gains on which a correlation is measured


class RecordedSequence(Recorded):
    """A `Recorded` channel whose block of T slots is a window of T consecutive matrices.

    If `axes` names an axis `slot`, each entry of `count` is a sequence along it, and training and
    test share no sequence. Repeated `slot` axes, such as OFDM symbols and subcarriers, are merged
    with the last one running fastest, and a window starts at a whole step of the first.

    Without `slot`, the axis `count` is time. No window crosses from training into test.
    """

    varies = True

    def _pick(
        self,
        dataset: ChannelDataset,
        numbers: range,
        shape: tuple[int, ...],
        generator: torch.Generator | None,
    ) -> np.ndarray:
        slots, size, users = check_slots(shape), math.prod(shape[:-3]), shape[-1]
        windows = self._windows(dataset, numbers, size, slots, generator)
        if self.users == "positions":
            if "slot" not in dataset.axes:
                raise ValueError("users=positions needs an axis slot beside the positions in count")
            stride = dataset.stride  # the users share their extra indices and window
            positions = distinct(self._positions(dataset, numbers, users), size, users, generator)
            picks = numbers.start + stride * positions[:, None] + windows[..., None] % stride
            return (
                dataset[picks.ravel()]
                .reshape(size * slots, users, dataset.matrix_size[0])
                .swapaxes(1, 2)
            )
        gains = dataset[windows.ravel()]
        if self.users == "random":
            columns = distinct(dataset.matrix_size[1], size, users, generator).repeat(slots, 0)
            return np.take_along_axis(gains, columns[:, None], 2)
        return gains[..., :users]

    def _windows(
        self,
        dataset: ChannelDataset,
        numbers: range,
        size: int,
        slots: int,
        generator: torch.Generator | None,
    ) -> np.ndarray:
        """The numbers `[size, T]` of consecutive matrices, all of them among `numbers`."""
        sizes = [n for axis, n in zip(dataset.axes, dataset.shape, strict=True) if axis == "slot"]
        step = 1 if sizes else dataset.stride
        length = math.prod(sizes) if sizes else len(numbers) // step
        if slots > length:
            raise ValueError(
                f"a block has {slots} slots, but a sequence has only {length} matrices"
                f"{' in one split' * (not sizes)}; lower num_slots, or check axes"
                f"{' and test_fraction' * (not sizes)}: {dataset.listing}"
            )

        def below(high: int) -> np.ndarray:
            return integers(high, [size, 1], HOST, generator=generator).numpy()

        if sizes:
            row = math.prod(sizes[1:])
            start = length * below(len(numbers) // length) + row * below(
                (length - slots) // row + 1
            )
        else:
            start = below(len(numbers) - max(slots - 1, 0) * step)
        return numbers.start + start + step * np.arange(slots)

    def correlate(self, num_slots: int) -> Tensor:
        """Measured on windows of the training split, with the same weight for each user."""
        dataset = self._open()
        numbers = self._split(dataset)["train"]
        if (key := (numbers, num_slots, self.normalize)) not in dataset.correlations:
            size = max(
                1, min(_SURVEYED // (num_slots * math.prod(dataset.stored_size)), 8 * len(numbers))
            )
            windows = self._windows(dataset, numbers, size, num_slots, stream(0, "correlation"))
            gains = dataset[windows.ravel()]
            if self.normalize == "matrix":
                gains = unit_power(gains, (1, 2))
            gains = unit_power(gains, (0, 1)).reshape(size, num_slots, *dataset.matrix_size)
            if (
                seen := len(np.unique(windows[:, 0])) * math.prod(dataset.matrix_size)
            ) < 4 * num_slots:
                log_once(
                    logging.WARNING,
                    f"The correlation of {num_slots} slots rests on only {seen} sequences of gains "
                    f"in {self.path}, so an estimator will trust it too much. Record more.",
                )
            dataset.correlations[key] = sample_correlation(torch.from_numpy(gains)).numpy()
        return torch.from_numpy(dataset.correlations[key].copy())
