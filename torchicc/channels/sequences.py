"""A channel that replays the user's own matrices in their order."""

import logging
import math

import numpy as np
import torch
from torch import Tensor

from torchicc.channels.base import check_slots
from torchicc.channels.dataset import ChannelDataset
from torchicc.channels.diagnostics import log_once, sample_correlation
from torchicc.channels.recorded import Recorded, distinct, host_integers, unit_power
from torchicc.streams import stream

_SURVEYED = 2**21  # gains on which a correlation is measured


class RecordedSequence(Recorded):
    """A `Recorded` channel whose block of T slots is a window of T consecutive matrices.

    If `axes` names an axis `slot`, each entry of `count` is a sequence along it, and training and
    test share no sequence. Repeated `slot` axes, such as OFDM symbols and subcarriers, are merged
    with the last one running fastest, and a window starts at a whole step of the first.

    Without `slot`, the axis `count` is time. No window crosses from training into test.

    `users="random"` and `users="positions"` keep their choice over a window, and the latter needs
    the axis `slot`. `slot_correlation` is measured on the training split, with the same weight for
    each of the file's users. Under `normalize="matrix"` it is only approximate if the link uses few
    of those users, or positions. The mean power is that of the whole file, although windows visit
    the ends of a recording less often than its middle.
    """

    varies = True

    def _pick(
        self,
        dataset: ChannelDataset,
        numbers: range,
        shape: tuple[int, ...],
        generator: torch.Generator | None,
    ) -> np.ndarray:
        slots = check_slots(shape)
        size = math.prod(shape[:-3])
        users = shape[-1]
        file_antennas, file_users = dataset.matrix_size
        windows = self._windows(dataset, numbers, size, slots, generator)
        if self.users == "positions":
            if "slot" not in dataset.axes:
                raise ValueError("users=positions needs an axis slot beside the positions in count")
            positions = distinct(
                self._num_positions(dataset, numbers, users), size, users, generator
            )
            offsets = windows % dataset.stride  # the users share their extra indices and window
            picks = numbers.start + dataset.stride * positions[:, None] + offsets[..., None]
            vectors = dataset[picks.ravel()]
            return vectors.reshape(size * slots, users, file_antennas).swapaxes(1, 2)
        gains = dataset[windows.ravel()]
        if self.users == "random":
            columns = distinct(file_users, size, users, generator).repeat(slots, 0)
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
        slot_sizes = dataset.sizes_of("slot")
        if slot_sizes:
            step = 1
            length = math.prod(slot_sizes)
            if slots > length:
                raise ValueError(
                    f"a block has {slots} slots, but a sequence has only {length} matrices; "
                    f"lower num_slots, or check axes: {dataset.listing}"
                )
            row_length = math.prod(slot_sizes[1:])  # such as the subcarriers of an OFDM symbol
            sequence = host_integers(len(numbers) // length, [size, 1], generator)
            row = host_integers((length - slots) // row_length + 1, [size, 1], generator)
            start = length * sequence + row_length * row
        else:  # the axis count is time
            step = dataset.stride
            length = len(numbers) // step
            if slots > length:
                raise ValueError(
                    f"a block has {slots} slots, but a sequence has only {length} matrices in one "
                    f"split; lower num_slots, or check axes and test_fraction: {dataset.listing}"
                )
            span = max(slots - 1, 0) * step
            start = host_integers(len(numbers) - span, [size, 1], generator)
        return numbers.start + start + step * np.arange(slots)

    def correlate(self, num_slots: int) -> Tensor:
        """Measured on windows of the training split, with the same weight for each user."""
        dataset = self._open()
        numbers = self._split(dataset)["train"]
        key = numbers, num_slots, self.normalize
        if key not in dataset.correlations:
            dataset.correlations[key] = self._measure_correlation(dataset, numbers, num_slots)
        return torch.from_numpy(dataset.correlations[key].copy())

    def _measure_correlation(
        self, dataset: ChannelDataset, numbers: range, num_slots: int
    ) -> np.ndarray:
        gains_per_window = num_slots * math.prod(dataset.stored_size)
        size = max(1, min(_SURVEYED // gains_per_window, 8 * len(numbers)))
        windows = self._windows(dataset, numbers, size, num_slots, stream(0, "correlation"))
        gains = dataset[windows.ravel()]
        if self.normalize == "matrix":
            gains = unit_power(gains, (1, 2))
        gains = unit_power(gains, (0, 1)).reshape(size, num_slots, *dataset.matrix_size)
        samples = len(np.unique(windows[:, 0])) * math.prod(dataset.matrix_size)
        if samples < 4 * num_slots:
            log_once(
                logging.WARNING,
                f"The correlation of {num_slots} slots rests on only {samples} sequences of gains "
                f"in {self.path}, so an estimator will trust it too much. Record more.",
            )
        return sample_correlation(torch.from_numpy(gains)).numpy()
