"""A channel that replays the user's own matrices."""

import functools
import itertools
import logging
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_number, check_option
from torchicc.channels.base import Channel, gain_range_db
from torchicc.channels.dataset import AXES, ChannelDataset, FileLayout
from torchicc.channels.diagnostics import log_once
from torchicc.limits import check_memory
from torchicc.streams import integers, stream

USERS = ("all", "first", "random", "positions")
_SHARED_BYTES = 2**23  # the links of an experiment share one copy of a larger file
_TOLERATED_DB = 1.0
HOST = torch.empty(0, device="cpu")  # the file is indexed there, whatever the default device


class Recorded(Channel):
    """Matrices from a .npy, .npz, PyTorch, MATLAB, Octave or HDF5 file, drawn with replacement.

    The file is opened at the first draw, so a checkpoint loads without it, and a pickled channel
    carries no gains.

    Args:
        variable: The array to take from a file that holds several, or the names of its real and
            its imaginary part. A member of a group or a struct is `outer/inner`.
        axes: What each axis of the array is: `count`, `antenna`, `user`, `part` (real, imaginary)
            or `extra` (further matrices, such as subcarriers). By default `count, antenna, user`,
            or `antenna, user` for one matrix. A .mat file's axes are in MATLAB's order.
            Repeated `antenna` or `user` axes are merged, the last one running fastest.
        test_fraction: The share, at the end of `count`, that only `split="test"` draws from.
            With 0 or 1, or with one matrix, both splits draw from the whole file.
        normalize: `none` keeps the gains, `mean` scales the file to a mean |h|² of 1, and
            `matrix` scales each matrix to that. The SNR axis assumes a mean |h|² of 1.
        users: `all` needs a link with as many users as the file. With fewer, `first` takes the
            first K, and `random` K different ones in each draw. `positions` reads one vector per
            entry of `count`, and builds each matrix from K different ones.
        antennas: How many of the file's antennas to keep, from the first. By default all.
        variable_axis: What a list in `variable` runs along: `part`, or `user` for one array per
            user, or `antenna` or `count`. `axes` names the axes of each listed array.
        real_form: Whether the matrices are stored as [[Re H, −Im H], [Im H, Re H]].
    """

    zero_mean = False  # it may hold a line of sight
    _recorded = True

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        variable: str | Sequence[str] | None = None,
        axes: Sequence[str] | None = None,
        test_fraction: float = 0.2,
        normalize: str = "none",
        users: str = "all",
        antennas: int | None = None,
        variable_axis: str = "part",
        real_form: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be the name of a file, got {path!r}")
        self.path, self.variable, self.axes = os.fspath(path), variable, _check_axes(axes)
        self.test_fraction = check_number("test_fraction", test_fraction, 0.0, 1.0)
        self.normalize = check_option("normalize", normalize, ("none", "mean", "matrix"))
        self.users = check_option("users", users, USERS)
        self.antennas = None if antennas is None else check_count("antennas", antennas)
        self.variable_axis = check_option("variable_axis", variable_axis, AXES[:4])
        self.real_form = real_form
        _check_variable(variable, variable_axis)
        if variable_axis == "count" and "count" in (self.axes or ()):
            raise ValueError("with variable_axis=count, name further matrices extra in axes")
        if "extra" in (self.axes or ()) and "count" not in (*(self.axes or ()), variable_axis):
            raise ValueError(f"axes needs count beside extra; got {axes}")
        if "slot" in (self.axes or ()) and not self.varies:
            raise ValueError(
                "the axis slot needs RecordedSequence (channel=recorded_sequence); name it extra "
                "to draw its matrices one by one"
            )
        if "slot" in (self.axes or ()) and "count" not in (*(self.axes or ()), variable_axis):
            raise ValueError("axes needs count beside slot; name the axis of one sequence count")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_opened"}

    def _open(self) -> ChannelDataset:
        """The file as the present settings read it."""
        path = Path(self.path).expanduser()
        names = _check_variable(self.variable, self.variable_axis)
        axes = _check_axes(self.axes)
        layout = FileLayout(names, axes, self.variable_axis, self.real_form, self.antennas)
        key, dataset = vars(self).get("_opened", (None, None))
        if key != (path, layout):
            if path.is_file() and (status := path.stat()).st_size > _SHARED_BYTES:
                version = status.st_ino, status.st_size, status.st_mtime_ns
                dataset = _shared(path.absolute(), layout, version)
            else:
                dataset = ChannelDataset(path, layout)
            self._opened = (path, layout), dataset
        return dataset

    def mean_gain(self, num_users: int) -> Tensor:
        """The mean |h|² of each user, `[K]`, as measured on the file and then normalised."""
        dataset = self._open()
        self._check_size(dataset, (None, num_users))
        power = self._power(dataset, range(len(dataset)), num_users)
        gain = power / power.mean() if self.normalize == "mean" else power
        return torch.from_numpy(gain.copy()).to(self.like.real.dtype).to(self.like.device)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        dataset, users = self._open(), shape[-1]
        self._check_size(dataset, (shape[-2], users))
        power = float(self._power(dataset, range(len(dataset)), users).mean())
        numbers = self._split(dataset)[split]
        self._check_power(power, float(self._power(dataset, numbers, users).mean()), split)
        gains = self._pick(dataset, numbers, shape, generator)
        if self.normalize == "mean":
            gains = gains / math.sqrt(power)
        elif self.normalize == "matrix":
            gains = unit_power(gains, (1, 2))
        dtype = torch.promote_types(self.like.dtype, torch.complex64)
        h = torch.from_numpy(np.ascontiguousarray(gains))
        return h.to(dtype).to(self.like.device).view(shape)

    def _pick(
        self,
        dataset: ChannelDataset,
        numbers: range,
        shape: tuple[int, ...],
        generator: torch.Generator | None,
    ) -> np.ndarray:
        """The matrices `[B, N, K]` that fill `shape`, from the entries with these `numbers`."""
        size, users = math.prod(shape[:-2]), shape[-1]
        if self.users == "positions":
            extras = dataset.stride  # the users of a matrix have the same subcarrier
            picks = extras * distinct(
                self._positions(dataset, numbers, users), size, users, generator
            )
            picks += integers(extras, [size, 1], HOST, generator=generator).numpy()
            vectors = dataset[numbers.start + picks.ravel()]
            return vectors.reshape(size, users, dataset.matrix_size[0]).swapaxes(1, 2)
        picks = integers(len(numbers), [size], HOST, generator=generator).numpy()
        gains = dataset[numbers.start + picks]
        if self.users == "random":
            columns = distinct(dataset.matrix_size[1], size, users, generator)
            return np.take_along_axis(gains, columns[:, None], 2)
        return gains[..., :users]

    def _positions(self, dataset: ChannelDataset, numbers: range, users: int) -> int:
        if (positions := len(numbers) // dataset.stride) < users:
            raise ValueError(
                f"users=positions needs {users} positions in each split, but one has "
                f"{positions}; change test_fraction, or name their axis count: {dataset.listing}"
            )
        return positions

    def _static_power_share(self) -> float:
        dataset = self._open()
        numbers = self._split(dataset)["train"]
        size = max(2, 2**18 // math.prod(dataset.stored_size))
        picks = integers(len(numbers), [size], HOST, generator=stream(0, "mean")).numpy()
        gains = dataset[numbers.start + picks]
        gains = unit_power(gains, (1, 2)) if self.normalize == "matrix" else gains
        mixed = self.users == "random"
        gains = unit_power(gains, (0, 1, 2) if mixed else (0, 1))
        return float((abs(gains.mean((0, 2) if mixed else 0)) ** 2).mean())

    def _power(self, dataset: ChannelDataset, numbers: range, users: int) -> np.ndarray:
        """Each user's mean |h|² over these `numbers`, before `normalize=mean` divides it."""
        mixed = self.users in ("random", "positions")
        power = dataset.power(
            numbers,
            dataset.matrix_size[1] if mixed else users,
            exact=self.normalize == "mean",
            scaled=min(users, dataset.matrix_size[1]) if self.normalize == "matrix" else 0,
        )
        if self.users == "positions" and self.normalize == "matrix":
            power = 1 - (1 - power) ** users  # only a matrix of silent positions stays below 1
        return np.full(users, power.mean()) if mixed else power

    def _split(self, dataset: ChannelDataset) -> dict[str, range]:
        """The numbers of the matrices that each split draws from."""
        count, total = dataset.count, len(dataset)
        if count == 1 or self.test_fraction in (0, 1):
            single = "there is only one" if total == 1 else "the axis count has size 1"
            reason = single if count == 1 else f"test_fraction is {self.test_fraction:g}"
            log_once(
                logging.WARNING,
                f"Training and test share the matrices of {self.path}, since {reason}. "
                "A trained or tuned system is tested on channels that it has seen."
                + " If each user is a position, name that axis count and set users=positions."
                * (self.users == "random" and total == 1),
            )
            return {"train": range(total), "test": range(total)}
        border = min(max(round(count * (1 - self.test_fraction)), 1), count - 1) * dataset.stride
        log_once(
            logging.INFO,
            f"{self.path}: {border} matrices to train on, {total - border} to test, read by "
            f"axes=[{','.join(dataset.axes)}] as {dataset.matrix_size[0]} antennas and "
            f"{dataset.matrix_size[1]} users",
        )
        return {"train": range(border), "test": range(border, total)}

    def _check_size(self, dataset: ChannelDataset, size: tuple[int | None, int]) -> None:
        """Refuse a link of another size than the file's. Its antennas are None if unknown."""
        (antennas, users), (rows, columns) = size, dataset.matrix_size
        fits = {"all": users == columns, "positions": columns == 1}.get(
            self.users, users <= columns
        )
        if not fits or antennas not in (None, rows):
            link = f"num_antennas={antennas} and " * (antennas is not None) + f"num_users={users}"
            raise ValueError(
                f"the link has {link}, but {dataset.listing}, which "
                f"axes=[{','.join(dataset.axes)}] reads as {rows} antennas and {columns} users"
                + "".join(f"; {hint}" for hint in self._hints(dataset, antennas, users))
            )
        open_order = self.axes is None and dataset.matlab and len(dataset.shape) == 3
        subset = self.users != "all" or self.antennas is not None  # then the sizes prove nothing
        if open_order and (subset or dataset.shape[:2] == dataset.stored_size):
            raise ValueError(
                "set axes=[count,antenna,user] or axes=[antenna,user,count], since both "
                f"{'may ' * subset}fit: {dataset.listing}"
            )

    def _hints(self, dataset: ChannelDataset, antennas: int | None, users: int) -> Iterator[str]:
        """The options under which the file would serve such a link."""
        rows, columns = dataset.matrix_size
        orders = [f"axes=[{','.join(axes)}]" for axes in _matching_axes(dataset, antennas, users)]
        if orders and self.variable_axis == "part":
            yield " or ".join(orders) + " would fit"
        if dataset.real and not self.real_form and columns == 2 * users:
            yield "real_form=true reads real matrices of 2N × 2K"
        if self.users == "positions":
            if columns > 1:
                yield "users=positions needs one vector per position, as in axes=[count,antenna]"
        elif columns == 1 < users or (len(dataset) == 1 and columns != users):
            yield "users=positions draws the users from one vector per entry of the axis count"
        if self.users == "all" and users < columns:
            yield f"users=random or users=first takes {users} of the users"
        if antennas is not None and antennas < rows:
            yield f"antennas={antennas} keeps the first of the antennas"

    def _check_power(self, power: float, of_split: float, split: str) -> None:
        """Say so if the mean |h|² of the file, or of the split that is drawn from, is not 1."""
        kept = self.normalize == "none"
        if kept and power and abs(_decibels(power)) > gain_range_db(self.like.dtype):
            raise ValueError(
                f"the gains in {self.path} have a mean power of {power:.3g}, which does not fit "
                f"{self.like.dtype}; set normalize=mean"
            )
        if kept and abs(shift := _decibels(power)) > _TOLERATED_DB:
            log_once(
                logging.WARNING,
                f"The gains in {self.path} have a mean power of {power:.3g}, but an SNR axis of "
                f"transmit power assumes 1: the received SNR is {shift:+.1f} dB off. "
                "Set normalize=mean unless that is intended.",
            )
        if power and abs(shift := _decibels(of_split / power)) > _TOLERATED_DB:
            log_once(
                logging.WARNING,
                f"The {split} matrices of {self.path} have {shift:+.1f} dB of the whole file's "
                "mean power, on which the SNR axis and estimate_error rest. Shuffle the file "
                "along count, or set normalize=matrix.",
            )


def unit_power(gains: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """`gains` with a mean |h|² of 1 along `axes`, unless they are all zero."""
    level = (gains.real**2 + gains.imag**2).mean(axes, keepdims=True)
    return gains / np.sqrt(np.where(level > 0, level, 1))


def _decibels(power: float) -> float:
    return 10 * math.log10(power) if power else -math.inf


def distinct(high: int, rows: int, size: int, generator: torch.Generator | None) -> np.ndarray:
    """`[rows, size]` integers in [0, high), uniform over the rows that repeat none."""
    if high <= size**2:
        check_memory(
            f"Choosing among {high} users {rows} times", 16 * rows * high, "lower batch_size"
        )
        return integers(2**62, [rows, high], HOST, generator=generator).numpy().argsort()[:, :size]
    picks, again = np.empty((rows, size), np.int64), np.arange(rows)
    while len(again):  # more than half of the rows succeed in each round
        picks[again] = integers(high, [len(again), size], HOST, generator=generator).numpy()
        again = again[(np.diff(np.sort(picks[again])) == 0).any(1)]
    return picks


@functools.lru_cache(maxsize=1)
def _shared(path: Path, layout: FileLayout, version: tuple[int, ...]) -> ChannelDataset:
    return ChannelDataset(path, layout)


def _matching_axes(
    dataset: ChannelDataset, antennas: int | None, users: int
) -> Iterator[tuple[str, ...]]:
    """The other plain orders of axes under which the file's matrices have this size."""
    for order in itertools.permutations(AXES[:3], len(dataset.shape)):
        sizes = {"antenna": 1, "user": 1} | dict(zip(order, dataset.shape, strict=True))
        if (
            order != dataset.axes
            and antennas in (None, sizes["antenna"])
            and users == sizes["user"]
        ):
            yield order


def _check_variable(variable: object, axis: str) -> tuple[str, ...]:
    names = () if variable is None else [variable] if isinstance(variable, str) else variable
    if not (isinstance(names, Sequence) and all(isinstance(name, str) for name in names)):
        raise TypeError(
            f"variable must be a name or a list of names, got {variable!r}; on a command line, "
            """quote a name that looks like a number, as in "channel.variable='1'\""""
        )
    if len(set(names)) < len(names) or (not names and (variable is not None or axis != "part")):
        raise ValueError(f"variable must list different names, at least one, got {variable!r}")
    if axis == "part" and len(names) > 2:
        raise ValueError(
            f"variable must be one name or [REAL,IMAG], got {variable!r}; for one array per user, "
            "set variable_axis=user"
        )
    return tuple(names)


def _check_axes(axes: object) -> tuple[str, ...] | None:
    if axes is None:
        return None
    if isinstance(axes, str) or not isinstance(axes, Sequence):
        raise TypeError(f"axes must be a list such as [antenna,user,count], got {axes!r}")
    names = tuple(check_option("each of axes", axis, AXES) for axis in axes)
    if names.count("count") > 1 or names.count("part") > 1:
        raise ValueError(f"axes may repeat only antenna, user, extra and slot; got {list(names)}")
    return names
