"""Which pilots, estimators, codes and detectors make sense together in an uplink."""

from typing import Any

from torch import nn

from torchicc._core.checks import check_call, check_stage
from torchicc._core.overrides import is_ours
from torchicc.detection import BilinearGaBP, DataAidedEstimator, LMMSEEstimator
from torchicc.links.pilots import Pilots
from torchicc.links.turbo import Turbo


def finds_channel(link: nn.Module) -> bool:
    """Whether the link's detector estimates the channel itself."""
    receiver = getattr(link, "receiver", link)
    return isinstance(getattr(receiver, "detector", None), BilinearGaBP)


def fitting_pilots(link: Any, pilots: Pilots | None, estimator: Any) -> tuple[Pilots | None, Any]:
    """The pilots and the estimator of a link that has its sizes and its receiver."""
    joint = finds_channel(link)
    if not link.num_pilots:
        given = {"pilots": pilots, "estimator": estimator, "BilinearGaBP": joint or None}
        for name, value in (given | {"known_channel": link.known_channel or None}).items():
            if value is not None:
                raise ValueError(f"{name} needs a link with pilots; set num_pilots above 0")
        return None, None
    if link.estimate_error:
        raise ValueError("estimate_error stands in for pilots; with num_pilots, leave it at 0")
    pilots = Pilots() if pilots is None else check_stage("pilots", pilots, Pilots)
    pilots.check_sizes(link.num_users, link.num_pilots, link.num_slots, link.is_real)
    sources = {"known_channel": link.known_channel, "BilinearGaBP": joint}
    if len(chosen := [n for n, v in (sources | {"estimator": estimator}).items() if v]) > 1:
        raise ValueError(f"{' and '.join(chosen)} each give the receiver its channel; keep one")
    if estimator is None:
        return pilots, None if chosen else LMMSEEstimator()
    if not isinstance(estimator, DataAidedEstimator):
        if isinstance(estimator, BilinearGaBP):
            raise TypeError("BilinearGaBP detects too; give it as the detector, not as estimator")
        check_call("estimator", estimator, "y", "pilots", "noise_var", gain=1, correlation=None)
    if is_ours(type(estimator)) and hasattr(estimator, "check_pilots"):
        estimator.check_pilots(link.num_users, link.num_pilots)
    return pilots, estimator


def fitting_turbo(link: Any, turbo: Turbo | None, listens: bool) -> Turbo | None:
    """The turns of a link that has its code and estimator. `listens`: its detector takes priors."""
    aided = isinstance(link.estimator, DataAidedEstimator)
    if link.code is None:
        if turbo is not None:
            raise ValueError("turbo needs a code, such as code=648")
        return None
    size, width = link.code.num_sent, link.bits_per_symbol
    if link.num_slots * width % size:
        least = next(t for t in range(-(-size // width), size + 1) if t * width % size == 0)
        raise ValueError(
            f"a block must hold whole words of {size} bits, but {link.num_slots} slots of {width} "
            f"bits do not; set num_slots to {least} or a multiple of it"
        )
    if turbo is None:
        return Turbo() if listens or aided else Turbo(1)
    if check_stage("turbo", turbo, Turbo).turns > 1 and not (listens or aided):
        raise ValueError(
            "further turns change nothing, since the detector takes no prior; use Turbo(1), or "
            "give its forward the argument prior="
        )
    return turbo
