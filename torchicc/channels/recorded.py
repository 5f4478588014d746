"""A channel that replays the user's own matrices."""

import functools
import itertools
import logging
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchicc._core.checks import check_count, check_number, check_option
from torchicc.channels.base import Channel, gain_range_db
from torchicc.channels.dataset import AXES, ChannelDataset, FileLayout
from torchicc.channels.diagnostics import decibels, log_once
from torchicc.limits import check_memory
from torchicc.streams import integers, stream

USERS = ("all", "first", "random", "positions")
_SHARED_BYTES = 2**23  # the links of an experiment share one copy of a larger file
_TOLERATED_DB = 1.0
_HOST = torch.empty(0, device="cpu")


class _OpenFile(NamedTuple):
    """A dataset, with the settings under which it was opened."""

    path: Path
    layout: FileLayout
    dataset: ChannelDataset


class Recorded(Channel):
    """Matrices from a .npy, .npz, PyTorch, MATLAB, Octave or HDF5 file, drawn with replacement.

    The file is opened at the first draw, so a checkpoint loads without it, and a pickled channel
    carries no gains. The format is known by the file's content, whatever its name.

    Entries may have any precision, and be complex, real, or records such as (`real`, `imag`).
    Pickled objects, truncated files, sparse arrays and gains that are not finite are refused.
    Octave 7 fails to finish `save -hdf5` for complex singles, so use `-v7` for those.

    If only one array can be the channel, it is found. Real scalars and vectors are passed over,
    and pairs such as `H_re` and `H_im`, `Hr` and `Hi`, or `real` and `imag` are joined. An array is
    not taken if likelier gains lie beside it, in a cell array or in a form that cannot be read.

    A cell array, a struct array or a list of equal arrays is one array. Its own axes come first,
    except those of size 1. Without an axis `antenna` or `user`, there is one antenna or user. You
    may name the trailing axes of size 1 that MATLAB drops. If `count` could be the first or the
    last axis of a MATLAB array, an error asks for `axes`. In Sionna's channels, name the receiver's
    axis `extra` if each receiver detects alone.

    The scalings count only the users and antennas that are kept. Each user's `mean_gain` is
    measured on the whole file. A warning says if a split's power is over 1 dB from the file's.

    An array above 256 MiB stays on the disk if it is from `np.save`, `np.savez` or `torch.save`,
    or in HDF5 or -v7.3. Chunked or compressed HDF5 is slow to draw from. Other formats, cell arrays
    and lists are read whole, if they fit in half of the memory; `variable` skips the rest of a
    MATLAB file. A large array's power is judged from a sample, and a NaN outside that sample is
    found only when drawn. With `normalize="mean"`, all of it is read and checked once.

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
            entry of `count`, and builds each matrix from K different ones. They share their
            `extra` indices, and the splits share no position.
        antennas: How many of the file's antennas to keep, from the first. By default all.
        variable_axis: What a list in `variable` runs along: `part`, or `user` for one array per
            user, or `antenna` or `count`. `axes` names the axes of each listed array.
        real_form: Whether the matrices are stored as [[Re H, −Im H], [Im H, Re H]].
    """

    zero_mean = False  # it may hold a line of sight
    _recorded = True
    _opened: _OpenFile | None = None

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
        self.path = os.fspath(path)
        self.variable = variable
        self.axes = _check_axes(axes)
        self.test_fraction = check_number("test_fraction", test_fraction, 0.0, 1.0)
        self.normalize = check_option("normalize", normalize, ("none", "mean", "matrix"))
        self.users = check_option("users", users, USERS)
        self.antennas = None if antennas is None else check_count("antennas", antennas)
        self.variable_axis = check_option("variable_axis", variable_axis, AXES[:4])
        self.real_form = real_form
        _check_variable(variable, variable_axis)
        named = self.axes or ()
        has_count = "count" in named or variable_axis == "count"
        if variable_axis == "count" and "count" in named:
            raise ValueError("with variable_axis=count, name further matrices extra in axes")
        if "extra" in named and not has_count:
            raise ValueError(f"axes needs count beside extra; got {axes}")
        if "slot" in named and not self.varies:
            raise ValueError(
                "the axis slot needs RecordedSequence (channel=recorded_sequence); name it extra "
                "to draw its matrices one by one"
            )
        if "slot" in named and not has_count:
            raise ValueError("axes needs count beside slot; name the axis of one sequence count")

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in super().__getstate__().items() if key != "_opened"}

    def _open(self) -> ChannelDataset:
        """The file as the present settings read it."""
        path = Path(self.path).expanduser()
        names = _check_variable(self.variable, self.variable_axis)
        axes = _check_axes(self.axes)
        layout = FileLayout(names, axes, self.variable_axis, self.real_form, self.antennas)
        opened = self._opened
        if opened is None or opened.path != path or opened.layout != layout:
            opened = _OpenFile(path, layout, _open_dataset(path, layout))
            self._opened = opened
        return opened.dataset

    def mean_gain(self, num_users: int) -> Tensor:
        """The mean |h|² of each user, `[K]`, as measured on the file and then normalised."""
        dataset = self._open()
        self._check_size(dataset, None, num_users)
        power = self._power(dataset, range(len(dataset)), num_users)
        gain = power / power.mean() if self.normalize == "mean" else power
        return torch.from_numpy(gain.copy()).to(self.like.real.dtype).to(self.like.device)

    def draw(self, shape: tuple[int, ...], generator: torch.Generator | None, split: str) -> Tensor:
        dataset = self._open()
        antennas, users = shape[-2:]
        self._check_size(dataset, antennas, users)
        power = float(self._power(dataset, range(len(dataset)), users).mean())
        numbers = self._split(dataset)[split]
        split_power = float(self._power(dataset, numbers, users).mean())
        self._check_power(power, split_power, split)
        return self._draw_among(numbers, shape, generator)

    def _training_parts(self, most: int) -> list[range]:
        """The training split, cut along `count` into at most so many parts."""
        dataset = self._open()
        entries = len(self._split(dataset)["train"]) // dataset.stride
        parts = min(most, entries)
        borders = [entries * index // parts * dataset.stride for index in range(parts + 1)]
        return [range(start, stop) for start, stop in itertools.pairwise(borders)]

    def _draw_among(
        self, numbers: range, shape: tuple[int, ...], generator: torch.Generator | None
    ) -> Tensor:
        """Normalised gains of `shape`, from the matrices with these `numbers`."""
        dataset = self._open()
        self._check_size(dataset, *shape[-2:])
        gains = self._pick(dataset, numbers, shape, generator)
        if self.normalize == "mean":
            power = float(self._power(dataset, range(len(dataset)), shape[-1]).mean())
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
        size = math.prod(shape[:-2])
        users = shape[-1]
        file_antennas, file_users = dataset.matrix_size
        if self.users == "positions":
            positions = distinct(
                self._num_positions(dataset, numbers, users), size, users, generator
            )
            # The users of a matrix share their extra indices, such as the subcarrier.
            extra = host_integers(dataset.stride, [size, 1], generator)
            picks = numbers.start + dataset.stride * positions + extra
            vectors = dataset[picks.ravel()]
            return vectors.reshape(size, users, file_antennas).swapaxes(1, 2)
        gains = dataset[numbers.start + host_integers(len(numbers), [size], generator)]
        if self.users == "random":
            columns = distinct(file_users, size, users, generator)
            return np.take_along_axis(gains, columns[:, None], 2)
        return gains[..., :users]

    def _num_positions(self, dataset: ChannelDataset, numbers: range, users: int) -> int:
        positions = len(numbers) // dataset.stride
        if positions < users:
            raise ValueError(
                f"users=positions needs {users} positions in each split, but one has "
                f"{positions}; change test_fraction, or name their axis count: {dataset.listing}"
            )
        return positions

    def _static_power_share(self) -> float:
        dataset = self._open()
        numbers = self._split(dataset)["train"]
        size = max(2, 2**18 // math.prod(dataset.stored_size))
        gains = dataset[numbers.start + host_integers(len(numbers), [size], stream(0, "mean"))]
        if self.normalize == "matrix":
            gains = unit_power(gains, (1, 2))
        if self.users == "random":  # a user of the link may be any of the file
            mean = unit_power(gains, (0, 1, 2)).mean((0, 2))
        else:
            mean = unit_power(gains, (0, 1)).mean(0)
        return float((abs(mean) ** 2).mean())

    def _power(self, dataset: ChannelDataset, numbers: range, users: int) -> np.ndarray:
        """Each user's mean |h|² over these `numbers`, before `normalize=mean` divides it."""
        file_users = dataset.matrix_size[1]
        exact = self.normalize == "mean"
        scaled = min(users, file_users) if self.normalize == "matrix" else 0
        if self.users in ("all", "first"):
            return dataset.power(numbers, users, exact=exact, scaled=scaled)
        power = dataset.power(numbers, file_users, exact=exact, scaled=scaled)
        if self.users == "positions" and self.normalize == "matrix":
            power = 1 - (1 - power) ** users  # only a matrix of silent positions stays below 1
        return np.full(users, power.mean())

    def _split(self, dataset: ChannelDataset) -> dict[str, range]:
        """The numbers of the matrices that each split draws from."""
        count = dataset.count
        total = len(dataset)
        if count == 1 or self.test_fraction in (0, 1):
            self._warn_of_shared_split(dataset)
            return {"train": range(total), "test": range(total)}
        train_count = round(count * (1 - self.test_fraction))
        train_count = min(max(train_count, 1), count - 1)  # neither split is empty
        border = train_count * dataset.stride
        antennas, users = dataset.matrix_size
        log_once(
            logging.INFO,
            f"{self.path}: {border} matrices to train on, {total - border} to test, read by "
            f"axes=[{','.join(dataset.axes)}] as {antennas} antennas and {users} users",
        )
        return {"train": range(border), "test": range(border, total)}

    def _warn_of_shared_split(self, dataset: ChannelDataset) -> None:
        if len(dataset) == 1:
            reason = "there is only one"
        elif dataset.count == 1:
            reason = "the axis count has size 1"
        else:
            reason = f"test_fraction is {self.test_fraction:g}"
        message = (
            f"Training and test share the matrices of {self.path}, since {reason}. "
            "A trained or tuned system is tested on channels that it has seen."
        )
        if self.users == "random" and len(dataset) == 1:
            message += " If each user is a position, name that axis count and set users=positions."
        log_once(logging.WARNING, message)

    def _check_size(self, dataset: ChannelDataset, antennas: int | None, users: int) -> None:
        """Refuse a link of another size than the file's. Its `antennas` are None if unknown."""
        rows, columns = dataset.matrix_size
        if self.users == "all":
            users_fit = users == columns
        elif self.users == "positions":
            users_fit = columns == 1
        else:
            users_fit = users <= columns
        if not users_fit or antennas not in (None, rows):
            link = f"num_users={users}"
            if antennas is not None:
                link = f"num_antennas={antennas} and {link}"
            problem = (
                f"the link has {link}, but {dataset.listing}, which "
                f"axes=[{','.join(dataset.axes)}] reads as {rows} antennas and {columns} users"
            )
            raise ValueError("; ".join([problem, *self._hints(dataset, antennas, users)]))
        self._check_axis_order(dataset)

    def _check_axis_order(self, dataset: ChannelDataset) -> None:
        """Refuse to guess whether a MATLAB array has `count` first or last."""
        if self.axes is not None or not dataset.matlab or len(dataset.shape) != 3:
            return
        if self.users != "all" or self.antennas is not None:  # then the sizes prove nothing
            reason = "both may fit"
        elif dataset.shape[:2] == dataset.stored_size:
            reason = "both fit"
        else:
            return
        raise ValueError(
            f"set axes=[count,antenna,user] or axes=[antenna,user,count], since {reason}: "
            f"{dataset.listing}"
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
        elif (columns == 1 and users > 1) or (len(dataset) == 1 and columns != users):
            yield "users=positions draws the users from one vector per entry of the axis count"
        if self.users == "all" and users < columns:
            yield f"users=random or users=first takes {users} of the users"
        if antennas is not None and antennas < rows:
            yield f"antennas={antennas} keeps the first of the antennas"

    def _check_power(self, power: float, split_power: float, split: str) -> None:
        """Say so if the mean |h|² of the file, or of the split that is drawn from, is not 1."""
        unscaled = self.normalize == "none"
        shift = decibels(power)
        if unscaled and power and abs(shift) > gain_range_db(self.like.dtype):
            raise ValueError(
                f"the gains in {self.path} have a mean power of {power:.3g}, which does not fit "
                f"{self.like.dtype}; set normalize=mean"
            )
        if unscaled and abs(shift) > _TOLERATED_DB:
            log_once(
                logging.WARNING,
                f"The gains in {self.path} have a mean power of {power:.3g}, but an SNR axis of "
                f"transmit power assumes 1: the received SNR is {shift:+.1f} dB off. "
                "Set normalize=mean unless that is intended.",
            )
        split_shift = decibels(split_power / power) if power else 0.0
        if abs(split_shift) > _TOLERATED_DB:
            log_once(
                logging.WARNING,
                f"The {split} matrices of {self.path} have {split_shift:+.1f} dB of the whole "
                "file's mean power, on which the SNR axis and estimate_error rest. Shuffle the "
                "file along count, or set normalize=matrix.",
            )


def unit_power(gains: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """`gains` with a mean |h|² of 1 along `axes`, unless they are all zero."""
    level = (gains.real**2 + gains.imag**2).mean(axes, keepdims=True)
    return gains / np.sqrt(np.where(level > 0, level, 1))


def host_integers(high: int, shape: Sequence[int], generator: torch.Generator | None) -> np.ndarray:
    """Integers in [0, high) on the CPU, where a file is indexed whatever the default device."""
    return integers(high, shape, _HOST, generator=generator).numpy()


def distinct(high: int, rows: int, size: int, generator: torch.Generator | None) -> np.ndarray:
    """`[rows, size]` integers in [0, high), uniform over the rows that repeat none."""
    if high <= size**2:
        check_memory(
            f"Choosing among {high} users {rows} times", 16 * rows * high, "lower batch_size"
        )
        permutations = host_integers(2**62, [rows, high], generator).argsort()
        return permutations[:, :size]
    picks = np.empty((rows, size), np.int64)
    pending = np.arange(rows)
    while len(pending):  # more than half of the rows succeed in each round
        picks[pending] = host_integers(high, [len(pending), size], generator)
        repeats = (np.diff(np.sort(picks[pending])) == 0).any(1)
        pending = pending[repeats]
    return picks


def _open_dataset(path: Path, layout: FileLayout) -> ChannelDataset:
    if path.is_file():
        status = path.stat()
        if status.st_size > _SHARED_BYTES:
            version = status.st_ino, status.st_size, status.st_mtime_ns
            return _shared(path.absolute(), layout, version)
    return ChannelDataset(path, layout)


@functools.lru_cache(maxsize=1)
def _shared(path: Path, layout: FileLayout, version: tuple[int, ...]) -> ChannelDataset:
    """One dataset for all who ask, until the file has another `version`."""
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
    """The names that `variable` lists."""
    names = variable
    if variable is None:
        names = ()
    elif isinstance(variable, str):
        names = [variable]
    if not (isinstance(names, Sequence) and all(isinstance(name, str) for name in names)):
        raise TypeError(
            f"variable must be a name or a list of names, got {variable!r}; on a command line, "
            """quote a name that looks like a number, as in "channel.variable='1'\""""
        )
    needs_names = variable is not None or axis != "part"
    if len(set(names)) < len(names) or (needs_names and not names):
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
