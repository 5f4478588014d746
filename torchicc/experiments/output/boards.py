"""Where a run's TensorBoard files go. TensorBoard names a run by its folder.

A job of a sweep therefore writes to `tensorboard/SETTINGS/SYSTEM`, and any other run to
`tensorboard/SYSTEM`. The job's numbered folder keeps apart two jobs whose settings read alike.
"""

import re
from collections.abc import Mapping
from pathlib import Path

from torchicc._io.files import atomic, file_name

_NOTE = ".settings"  # holds SETTINGS, for whatever command resumes the job
_LONGEST_VALUE = 24
_LONGEST_NAME = 80  # which leaves room within the 260 characters of a path on Windows


def boards_of(folder: Path) -> Path:
    """The folder that holds one folder for each system of the run in `folder`."""
    note = folder / _NOTE
    if not note.exists():
        return folder / "tensorboard"
    return folder / "tensorboard" / file_name(note.read_text("utf-8", errors="replace"))


def name_boards(folder: Path, settings: Mapping[str, str]) -> None:
    """Name the boards in `folder` by the swept `settings`, unless its run has begun."""
    if (folder / "run.json").exists():
        return
    if not settings:
        (folder / _NOTE).unlink(missing_ok=True)
        return
    with atomic(folder / _NOTE) as partial:
        partial.write_text(settings_name(settings), encoding="utf-8")


def settings_name(settings: Mapping[str, str]) -> str:
    """The settings as one part of a path. If that is long, each key gives its last part alone.

    >>> settings_name({"channel.path": "'data/site a.mat'", "training.snr_db": "[0,8]"})
    'channel.path=data_site_a.mat,training.snr_db=(0,8)'
    """
    entries = [f"{_plain(key)}={_short(value)}" for key, value in settings.items()]
    if len(",".join(entries).encode()) > _LONGEST_NAME:
        entries = [re.sub(r"^[^=]*\.", "", entry) for entry in entries]
    name = ",".join(entries).encode()[:_LONGEST_NAME].decode(errors="ignore")
    return file_name(name.rstrip("."))


def _short(value: str) -> str:
    """A long number is rounded. Long text keeps its end, where the names of files differ."""
    if re.fullmatch(r"-?\d\.\d{8,}(e[-+]\d+)?|-?\d+\.\d{8,}", value):
        return f"{float(value):.5g}"
    text = _plain(value)
    if len(text) > _LONGEST_VALUE:
        return "~" + text[1 - _LONGEST_VALUE :]
    return text


def _plain(text: str) -> str:
    """Without the characters that a file system, a shell's glob or Lightning would read."""
    text = re.sub(r"['\"]", "", text).translate(str.maketrans("[]{}", "()()"))
    return re.sub(r"[^\w.,=()+-]+", "_", text)
