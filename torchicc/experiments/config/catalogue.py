"""The experiments, channels and chains that a command can choose, as `--list` prints them."""

import re
from collections.abc import Sequence
from pathlib import Path

_HEADINGS = {
    "experiment": "Experiments (experiment=NAME)",
    "channel": "Channels (channel=NAME)",
    "transmit_chain": "Transmit chains (+transmit_chain=NAME)",
    "receive_chain": "Receive chains (+receive_chain=NAME)",
}


def listing(folders: Sequence[Path]) -> str:
    """Each file in the groups of `folders`. Hydra takes a name from the first that has it."""
    sections = []
    for group, heading in _HEADINGS.items():
        taken: set[str] = set()
        for folder in folders:
            lines = {}
            for path in sorted((folder / group).rglob("*.yaml")):
                name = path.relative_to(folder / group).with_suffix("").as_posix()
                if name in taken:
                    lines[name] = "(hidden by the one above; give this file another name)"
                else:
                    lines[name] = description(path) or "(no comment at the top of its file)"
            taken.update(lines)
            if lines:
                place = "" if folder == folders[0] else f" in {folder}"
                sections.append(f"{heading}{place}:\n{_columns(lines)}")
    return "\n\n".join(sections)


def description(path: Path) -> str:
    """The first line of the comment at the top of a file, after Hydra's `# @package`."""
    try:
        text = path.read_text("utf-8-sig", errors="replace")
    except OSError as error:
        return f"(cannot be read: {error.strerror})"
    for line in map(str.strip, text.splitlines()):
        if line and not line.startswith("#"):
            break
        comment = line.lstrip("#").strip()
        if re.search(r"\w", comment) and not comment.startswith("@"):
            return comment
    return ""


def _columns(lines: dict[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"  {name:<{width}}  {text}" for name, text in lines.items())
