"""What a held value leaks through the error of a channel estimate."""

from typing import NamedTuple

from torch import Tensor

from torchicc.channels import Channel
from torchicc.channels.impairments import check_estimate_fits
from torchicc.detection.pilot_observation import PilotObservation
from torchicc.links.reception import Observation
from torchicc.links.uplink import Uplink, coherent_slots


class ChannelLeak(NamedTuple):
    """A receiver counts the leak as noise, but the error lasts while the channel does.

    The data's part of it is new in each slot. That of a held value is not, and so does not average
    out in a combiner.
    """

    channel: Channel
    estimate_error: float
    """As the link states it. With pilots it is 0."""
    thermal_var: Tensor
    """With pilots, the noise `[...]` without the leak."""
    radiated_power: float | Tensor = 1.0
    """The factor `[K]` that a transmit chain adds to the power of the observation's gains."""

    def noise_with(self, observation: Observation, excess: Tensor) -> Tensor:
        """The noise of slots whose power exceeds the block's mean by `excess [..., K or 1]`."""
        noise_var = observation.noise_var
        if self.estimate_error:
            gain = self.channel.mean_gain(observation.h.shape[-1]) * self.radiated_power
            change = self.estimate_error * (gain * excess).sum(-1).to(noise_var)
        else:
            change = (noise_var - self.thermal_var).clamp_min(0) * excess.mean(-1)
        return (noise_var + change).clamp_min(0)

    def for_combiner(self, observation: Observation, held_power: Tensor, slots: int) -> Observation:
        """The same with the noise that, averaged over `slots`, leaves what truly remains.

        `held_power [..., K or 1]` is that with which each user sends its value.
        """
        if self.estimate_error:
            gain = self.channel.mean_gain(observation.h.shape[-1]) * self.radiated_power
            check_estimate_fits(observation.h, self.estimate_error, gain)
            lasting = self.estimate_error * (gain * held_power).sum(-1).to(observation.noise_var)
            lasting = lasting.minimum(observation.noise_var)  # of which it is a part
        else:
            total = (observation.noise_var - self.thermal_var).clamp_min(0)
            lasting = total * held_power.mean(-1)
        noise_var = observation.noise_var + lasting * (coherent_slots(self.channel, slots) - 1)
        return observation._replace(noise_var=noise_var)


def channel_leak(link: Uplink, observation: Observation | PilotObservation) -> ChannelLeak | None:
    """The leak in what `link` receives, or None if it knows the channel."""
    if isinstance(observation, PilotObservation) or link.estimate_error:
        radios = link._radios
        power = radios.transmitters().power if radios.has_chains else 1.0
        channel = radios.assumed_channel
        return ChannelLeak(channel, link.estimate_error, observation.noise_var, power)
    return None
