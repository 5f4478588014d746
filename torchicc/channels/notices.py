"""Doubts about a channel that do not stop a run."""

import functools
import logging

log = logging.getLogger(__name__)


@functools.cache
def tell(level: int, message: str) -> None:
    """Log `message` once, although each link of an experiment has its own channel."""
    log.log(level, "%s", message)
