"""The words to type in place of a mistyped override."""

import contextlib
import copy
import inspect
import pkgutil
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchicc._core.spelling import SIMILAR, MisspeltError, best, closest, did_you_mean, similarity
from torchicc.experiments.config.overrides import overrides_of, parsed, shell_word
from torchicc.experiments.config.tree import Config, is_under, join_key, merge, to_dict

# The groups of files, with what stands before an override that chooses a file.
GROUPS = {
    "experiment": "",
    "channel": "",
    "transmit_chain": "+",
    "receive_chain": "+",
    "trainer": "",
    "hydra/launcher": "",
    "hydra/sweeper": "",
}
_SHARED_PARENT = 0.25  # what a key gains for each node above it that was typed too
_OTHER_PARENT = 0.15  # and loses for each node that only one of the two has


class Word(NamedTuple):
    """An override as it was typed: `+key=value`, or `~key`, or a bare `key`."""

    prefix: str
    key: str
    assignment: str
    """The value with its `=`."""

    @classmethod
    def of(cls, text: str) -> "Word":
        """Split `text`, whether or not Hydra can read it."""
        head, equals, value = text.partition("=")
        key = head.lstrip("+~")
        return cls(head.removesuffix(key), key, equals + value)

    @property
    def value(self) -> str:
        """What follows the `=`."""
        return self.assignment[1:]

    def __str__(self) -> str:
        return shell_word(self.prefix + self.key + self.assignment)


class _Key(NamedTuple):
    """A key that an override can name."""

    name: str
    prefix: str
    """Nothing if the key exists, `+` if it has to be added, and `++` inside a reference."""
    has_keys: bool = False


@contextlib.contextmanager
def while_composing(overrides: Sequence[str]) -> Iterator[None]:
    """Meanwhile, Hydra's errors say what to type. Hydra must be initialised."""
    try:
        yield
    except HydraException as error:
        explain(error, overrides)
        raise


def explain(error: HydraException, overrides: Sequence[str], primary: str = "config") -> None:
    """Reword `error` if it is about one of `overrides`. Hydra must be initialised."""
    words = [Word.of(override) for override in overrides]
    for word in words:
        message = _message(error, word, words, primary)
        if message:
            error.args = (message,)
            return


def _message(error: HydraException, word: Word, words: list[Word], primary: str) -> str | None:
    """Our message for `error`, or None if `word` did not cause it."""
    if isinstance(error, MissingConfigException):
        return _unknown_file(word, error)
    if isinstance(error, OverrideParseException):
        is_bare = Word.of(error.override) == word and not word.assignment
        return _bare_word(word, words, primary) if is_bare else None
    key = re.escape(word.key)
    if re.match(rf"Could not append.* '{key}'|Multiple values for {key}\.", str(error)):
        return _needless_plus(word)
    if re.match(rf"Could not (override|delete).* '{key}'", str(error)):
        return _unknown_key(word, words, primary)
    if word.key in ("hydra.launcher", "hydra.sweeper") and word.value.isidentifier():
        meant = word._replace(key=word.key.replace(".", "/"))
        return f"{word.key} is chosen with a slash" + did_you_mean([str(meant)])
    return None


def meant_by_flag(flag: str, value: str, overrides: Sequence[str], primary: str) -> list[str]:
    """The overrides that `--flag value` may stand for. Hydra must be initialised."""
    word = Word("", flag.lstrip("-").replace("-", "_"), f"={value or 'VALUE'}")
    return corrected(word, _composed([Word.of(text) for text in overrides], primary))


def _unknown_file(word: Word, error: MissingConfigException) -> str | None:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    names = [part.strip("'\"").removesuffix(".yaml") for part in word.value.split(",")]
    if word.key != group or name.removesuffix(".yaml") not in names:
        return None
    choices = [word.value.replace(name, meant) for meant in closest(name, error.options or [])]
    meant = [str(word._replace(assignment=f"={choice}")) for choice in choices]
    in_another_group = _files_like(name, exactly=True)
    message = f"there is no {group} {name!r}"
    if meant or in_another_group:
        return message + did_you_mean(in_another_group or meant)
    if group == "experiment":
        return f"{message}; --list shows them, and --config-dir FOLDER adds FOLDER/experiment/"
    return f"{message}; the options are {', '.join(error.options or [])}"


def _files_like(name: str, exactly: bool = False) -> list[str]:
    """The overrides that choose a file with this name or a similar one, in any group."""
    loader = GlobalHydra.instance().config_loader()
    scores = {}
    for group, prefix in GROUPS.items():
        for option in loader.get_group_options(group):
            scores[f"{prefix}{group}={option}"] = similarity(name, option)
    least = 1.0 if exactly else SIMILAR
    return best({override: score for override, score in scores.items() if score >= least})


def _bare_word(word: Word, words: list[Word], primary: str) -> str:
    """A file's name without its group, a flag without its dashes, or a key without its `=`."""
    following = [text.key or text.value for text in words[words.index(word) + 1 :]]
    values = [text for text in following if text] or ["VALUE"]
    meant = _files_like(word.key, exactly=True)
    if word.key in ("help", "list", "version"):
        meant = [f"--{word.key}"]
    if not meant:
        meant = corrected(word._replace(assignment=f"={values[0]}"), _composed(words, primary))
    hint = did_you_mean(meant or _files_like(word.key)) or "; see --help"
    return f"{word.key!r} is no setting, which is written key=value without spaces{hint}"


def _needless_plus(word: Word) -> str | None:
    if word.prefix != "+":
        return None
    return f"{word.key} has a value already" + did_you_mean([str(word._replace(prefix=""))])


def _unknown_key(word: Word, words: list[Word], primary: str) -> str | None:
    if "+" in word.prefix:
        return None
    others = [other for other in words if other != word]
    meant = corrected(word, _composed(others, primary)) or _with_its_channel(word)
    message = f"there is no key {word.key!r}"
    if meant and str(word) not in meant:
        return message + did_you_mean(meant)
    message += "; --cfg job prints the keys"
    if word.prefix or "." not in word.key:
        return message
    return f"{message}, and {word._replace(prefix='+')} adds this one"


def _with_its_channel(word: Word) -> list[str]:
    """`word` after the choice of a channel, if it names an argument that only others have."""
    group, _, argument = word.key.partition(".")
    if group != "channel":
        return []
    meant = []
    for source in GlobalHydra.instance().config_loader().get_sources():
        if not source.is_group(group):
            continue
        for name in source.list(group, ObjectType.CONFIG):
            arguments = source.load_config(f"{group}/{name}.yaml").config
            if isinstance(arguments, DictConfig) and argument in list(arguments):
                meant.append(f"{group}={name} {word}")
    return meant


def _composed(words: list[Word], primary: str) -> DictConfig:
    """The configuration with the files that `words` choose, in the first job of a sweep."""
    choices = []
    for word in words:
        is_choice = word.key in GROUPS and word.prefix == GROUPS[word.key]
        override = parsed("".join(word))
        if override is None or not (is_choice or word.key == "hydra.searchpath"):
            continue
        if not override.is_sweep_override():
            choices.append("".join(word))
        elif "(" not in word.value:
            choices.append("".join(word).partition(",")[0])
    for attempt in (choices, []):
        with contextlib.suppress(HydraException):
            return hydra.compose(primary, attempt, return_hydra_config=True)
    return OmegaConf.create()


def corrected(word: Word, cfg: DictConfig) -> list[str]:
    """The overrides with the value of `word`, and the keys of `cfg` that are most like its key."""
    takes_keys = word.prefix == "~" or word.value == "null" or word.value.startswith(("{", "$"))
    is_for_hydra = similarity(re.split(r"[./]", word.key)[0], "hydra") >= SIMILAR
    keys = [_Key(group, prefix) for group, prefix in GROUPS.items()]
    keys += [key for key in _keys(cfg) if key.name not in GROUPS]
    scores = {}
    for key in keys:
        if key.has_keys and not takes_keys:
            continue
        if key.name.startswith("hydra") and not is_for_hydra:
            continue
        if "+" in word.prefix and is_under(key.name, word.key):  # the added key itself
            continue
        score = _key_similarity(word.key, key.name)
        if score is not None:
            prefix = "~" if word.prefix == "~" else key.prefix
            scores[str(Word(prefix, key.name, word.assignment))] = score
    return best(scores)


def _key_similarity(typed: str, key: str) -> float | None:
    """None unless the last parts are alike. The nodes above them then rank such keys."""
    *typed_parents, typed_name = re.split(r"[./]", typed)
    *parents, name = re.split(r"[./]", key)
    score = similarity(typed_name, name)
    if score < SIMILAR:
        return None
    for typed_parent in typed_parents:
        matches = closest(typed_parent, parents)
        if matches:
            score += _SHARED_PARENT * similarity(typed_parent, matches[0])
            parents.remove(matches[0])
        else:
            score -= _OTHER_PARENT
    return score - _OTHER_PARENT * len(parents)


def _keys(cfg: DictConfig) -> Iterator[_Key]:
    """The keys of `cfg`, those inside its references, and those that could be added to it."""
    from torchicc.experiments.systems.spec import SYSTEM_KEYS  # which imports PyTorch

    written = to_dict(cfg)
    whole = copy.deepcopy(written)
    for name in written:
        with contextlib.suppress(OmegaConfBaseException):
            if name != "hydra" and isinstance(cfg[name], DictConfig):
                whole[name] = to_dict(cfg[name], resolve=True)
    systems = whole.get("systems")
    for system in systems.values() if isinstance(systems, dict) else []:
        if isinstance(system, dict):
            system["link"] = merge(whole.get("link"), system.get("link") or {})
            system.update({key: None for key in SYSTEM_KEYS if key not in system})
    return _keys_under("", whole, written, "+")


def _keys_under(parent: str, whole: Config, written: object, to_add: str) -> Iterator[_Key]:
    """`written` is the node before its references are resolved."""
    if isinstance(written, str):
        to_add = "++"
    if not isinstance(written, dict):
        written = {}
    arguments = dict.fromkeys(arguments_of_target(whole.get("_target_")))
    for name, value in (arguments | whole).items():
        key = join_key(parent, name)
        yield _Key(key, "" if name in written else to_add, isinstance(value, dict))
        if isinstance(value, dict):
            yield from _keys_under(key, value, written.get(name), to_add)


def arguments_of_target(target: object) -> list[str]:
    """The names of the arguments of a `_target_`, or none if it cannot be imported."""
    if not isinstance(target, str):
        return []
    try:
        parameters = inspect.signature(pkgutil.resolve_name(target)).parameters.values()
    except (ImportError, AttributeError, TypeError, ValueError):
        return []
    unnamed = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [parameter.name for parameter in parameters if parameter.kind not in unnamed]


@contextlib.contextmanager
def as_overrides(cfg: DictConfig) -> Iterator[None]:
    """Meanwhile, an error about a name in one of the overrides suggests that whole override."""
    try:
        yield
    except ValueError as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, MisspeltError):
            cause = cause.__cause__
        if cause is not None:
            meant = respelt(cfg, cause.typed, cause.meant) or cause.meant
            error.args = (str(error).replace(did_you_mean(cause.meant), did_you_mean(meant)),)
        raise


def respelt(cfg: DictConfig, typed: str, names: Sequence[str]) -> list[str]:
    """The first override that holds the name `typed`, with each of `names` in its place."""
    pattern = re.compile(rf"(?<!\w){re.escape(typed)}(?!\w)")
    holding = [text for text in overrides_of(cfg) if pattern.search(text)]
    if not holding:
        return []
    start, end = list(pattern.finditer(holding[0]))[-1].span()
    present = {
        key.name for key in _keys_under("", to_dict(cfg), to_dict(cfg), "+") if not key.prefix
    }
    meant = []
    for name in names:
        word = Word.of(holding[0][:start] + name + holding[0][end:])
        is_other_key = word.key != Word.of(holding[0]).key
        if is_other_key and word.key in present:
            may_be_in_reference = word.key.count(".") > 1
            word = word._replace(prefix="++" if may_be_in_reference else "")
        meant.append(str(word))
    return meant
