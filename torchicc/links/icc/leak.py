"""What a held value leaks through the error of a channel estimate."""

from typing import NamedTuple

from torch import Tensor

from torchicc._core.tensors import energy
from torchicc.channels import Channel
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.links.reception import Observation
from torchicc.links.uplink import Uplink, error_correlation


class ChannelLeak(NamedTuple):
    """A receiver counts the leak as noise, but the error lasts while the channel does.

    The data's part of it is new in each slot. That of a held value is not, and so does not average
    out in a combiner.
    """

    channel: Channel
    error_var: Tensor | None
    """Of each user's gains `[K]`, if the link states it. With pilots it is None."""
    thermal_var: Tensor
    """With pilots, the noise `[...]` without the leak."""

    def for_combiner(self, observation: Observation, held_power: Tensor, slots: int) -> Observation:
        """The same with the noise that, averaged over `slots`, leaves what truly remains.

        `held_power [..., K or 1]` is that with which each user sends its value.
        """
        if self.error_var is None:
            total = (observation.noise_var - self.thermal_var).clamp_min(0)
            lasting = total * held_power.mean(-1)
        else:
            lasting = (self.error_var * held_power).sum(-1).to(observation.noise_var)
        coherent_slots: float | Tensor = slots
        if self.channel.varies:
            correlation = error_correlation(self.channel, slots)
            coherent_slots = 1 if correlation is None else energy(correlation).sum() / slots
        noise_var = observation.noise_var + lasting * (coherent_slots - 1)
        return observation._replace(noise_var=noise_var)


def channel_leak(link: Uplink, observation: Observation | PilotObservation) -> ChannelLeak | None:
    """The leak in what `link` receives, or None if it knows the channel."""
    if isinstance(observation, PilotObservation):
        return ChannelLeak(link.channel, None, observation.noise_var)
    if not link.estimate_error:
        return None
    error_var = link.estimate_error * link.channel.mean_gain(link.num_users)
    return ChannelLeak(link.channel, error_var, observation.noise_var)
