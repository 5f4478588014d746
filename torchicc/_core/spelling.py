"""Finding the name that was meant by one that does not exist."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence

SIMILAR = 0.7
"""The `similarity` from which on a name is worth suggesting."""
_MOST_SUGGESTIONS = 3


class MisspeltError(ValueError):
    """A name is unknown. The message ends in `did_you_mean(meant)`."""

    typed: str
    meant: list[str]


def unknown_name(message: str, typed: object, names: Iterable[str]) -> ValueError:
    """The error for a `typed` that is none of `names`, with any that it resembles."""
    meant = closest(typed, names) if isinstance(typed, str) else []
    if not meant:
        return ValueError(message)
    error = MisspeltError(message + did_you_mean(meant))
    error.typed = str(typed)
    error.meant = meant
    return error


def did_you_mean(meant: Sequence[str]) -> str:
    """The end of a message, which is empty if there is nothing to suggest."""
    if not meant:
        return ""
    return f"; did you mean {' or '.join(meant)}?"


def closest(typed: str, names: Iterable[str]) -> list[str]:
    """The name most like `typed`, or the few that tie, or none.

    >>> closest("lmse", ["lmmse", "ep"]), closest("zf", ["lmmse", "ep"])
    (['lmmse'], [])
    """
    scores = {name: similarity(typed, str(name)) for name in names}
    return best({name: score for name, score in scores.items() if score >= SIMILAR})


def best(scores: Mapping[str, float]) -> list[str]:
    """The first few of the names that have the highest score."""
    highest = max(scores.values(), default=0.0)
    return [name for name, score in scores.items() if score == highest][:_MOST_SUGGESTIONS]


def similarity(typed: str, name: str) -> float:
    """From 0 to 1. A name in short, as `users` or `lr`, counts for more than its letters do."""
    typed_words = _words(typed)
    name_words = _words(name)
    ratio = letter_similarity("_".join(typed_words), "_".join(name_words))
    if _is_variant(typed_words, name_words):
        return max(ratio, SIMILAR + 0.2 * ratio)
    return ratio


def letter_similarity(typed: str, name: str) -> float:
    """The share of the letters that two names have in common, in the same order."""
    return difflib.SequenceMatcher(None, name, typed).ratio()


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def _is_variant(typed: list[str], name: list[str]) -> bool:
    """Whether `typed` has fewer or more words, the initials, a beginning, or swapped letters."""
    if not (typed and name):
        return False
    letters = "".join(typed)
    if set(typed) <= set(name) or set(name) <= set(typed):
        return True
    if len(name) > 1 and letters == "".join(word[0] for word in name):
        return True
    if len(letters) >= 3 and any(word.startswith(letters) for word in name):
        return True
    return sorted(letters) == sorted("".join(name))
