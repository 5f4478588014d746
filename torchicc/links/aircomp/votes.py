"""The majority of the users' signs, decided in the air. No vote passes a gradient."""

import math

import torch
from torch import Tensor, nn

from torchicc._core.call import one_call
from torchicc._core.checks import as_tensor, check_count
from torchicc._core.tensors import as_complex, energy
from torchicc.aircomp import Precoding, TruncatedInversion
from torchicc.channels import Channel
from torchicc.hardware.chain import Modules
from torchicc.links.aircomp.air import AirCompBase, AirDraw, AirTransmission, Computed
from torchicc.links.aircomp.sums import AirCompLink
from torchicc.links.interface import TRUE_POWER
from torchicc.links.payload import check_values, per_user
from torchicc.links.radios import Assumptions
from torchicc.links.scoring import Outcome
from torchicc.streams import seed_from, uniform


def signs(values: Tensor) -> Tensor:
    """The votes: +1, −1, and 0 for a user who abstains."""
    values = as_tensor("values", values)
    if values.is_complex():
        raise TypeError("values must be real, since their signs are the votes")
    if values.dtype == torch.bool:
        raise TypeError("values must be signed numbers, as 0 abstains; give 2 * bits - 1")
    return values.detach().sign().where(~values.isnan(), values.detach())


def _untied_votes(coins: Tensor, generator: torch.Generator | None) -> Tensor:
    """Fair votes of an even number of users, given that they do not tie.

    The number in favour is binomial without its middle, and `coins [B, K, n]` say who they are.
    """
    blocks, users, count = coins.shape
    in_favour = torch.arange(users + 1, dtype=torch.float64, device="cpu")
    log_probability = -(in_favour + 1).lgamma() - (users - in_favour + 1).lgamma()
    log_probability[users // 2] = -math.inf
    edges = log_probability.softmax(0).cumsum(0)[:-1].to(coins)
    chance = uniform((blocks, 1, count), coins, generator=generator)
    rank = coins.argsort(1).argsort(1)
    return 2 * (rank < torch.bucketize(chance, edges, right=True)).to(coins) - 1


class Voting(AirCompBase):
    """A link whose result is a sign. Its `ber` is the share of decisions for the minority.

    No decision counts as half an error, as a coin would. A tied vote has no minority, and is not
    drawn.
    """

    def send(
        self,
        values: Tensor,
        snr_db: float | Tensor,
        *,
        generator: torch.Generator | None = None,
        split: str = "test",
    ) -> Computed:
        """The majority, ±1, of the signs of `values [K, *shape]`. A zero abstains."""
        votes = signs(per_user("values", values, self.num_users))
        rows = check_values(votes, self.channel.like.real).reshape(len(votes), votes[0].numel())
        majority, power = self._deliver(rows, snr_db, seed_from(generator), split)
        return Computed(majority.view(votes.shape[1:]), power)

    def _draw_values(self, blocks: int, generator: torch.Generator | None) -> Tensor:
        """Votes as from fair coins, but with no tie."""
        coins = super()._draw_values(blocks, generator).real
        if self.num_users % 2:
            return coins.sign()
        return _untied_votes(coins, generator)

    @one_call
    def forward(self, draw: AirDraw) -> Outcome:
        decided = self._transmit_and_receive(draw).function
        lead = signs(draw.values).sum(1)
        error = ((1 - decided * lead.sign()) / 2).nan_to_num(1.0).clamp(0, 1) * (lead != 0)
        return Outcome({"ber": error.mean(1, dtype=decided.dtype)}, {})


class CoherentVote(Voting, AirCompLink):
    """Each user sends its sign as one precoded BPSK symbol, and the sign of their sum decides.

    The arguments are those of `AirCompLink`, by default with `TruncatedInversion` at the threshold
    of the largest correlation with the sum. The precoder is given the halves of the noise and of
    the estimate's error that are in phase with the votes. If i users of the majority and j of the
    minority are above a fixed threshold g, the minority wins with probability Q((i − j)·√(2g)/σ).
    """

    _in_phase = 0.5

    def __init__(
        self,
        num_users: int = 20,
        num_antennas: int = 1,
        num_slots: int = 1,
        *,
        precoder: nn.Module | None = None,
        channel: Channel | None = None,
        estimate_error: float = 0.0,
        max_phase_deg: float = 0.0,
        transmit_chain: Modules = None,
        receive_chain: Modules = None,
        assumptions: Assumptions | None = None,
    ) -> None:
        if precoder is None:
            precoder = TruncatedInversion(criterion="correlation", trainable=False)
        super().__init__(
            num_users,
            num_antennas,
            num_slots,
            precoder=precoder,
            channel=channel,
            estimate_error=estimate_error,
            max_phase_deg=max_phase_deg,
            transmit_chain=transmit_chain,
            receive_chain=receive_chain,
            assumptions=assumptions,
        )

    def transmit(self, values: Tensor, precoding: Precoding) -> Tensor:
        """The signals `[..., K, T]` for the signs of `values [..., K, T]`."""
        return super().transmit(signs(values), precoding)

    def receive(self, y: Tensor, precoding: Precoding) -> Tensor:
        """The decisions `[..., T]`. They are 0 in a block where the precoder silences everyone."""
        return super().receive(y, precoding).real.detach().sign()

    def _probe(self, blocks: int, generator: torch.Generator) -> Tensor:
        return as_complex(super()._probe(blocks, generator).real.sign())


class NonCoherentVote(Voting):
    """Each user puts energy on one of two tones, and the stronger tone wins.

    Nobody knows the channel. A vote takes two slots, the first for +1, so a mean power of 1 is the
    energy Es = 2. With one antenna in Rayleigh fading, a minority of K₋ among K voters wins with
    the probability (K₋·Es + σ²)/(K·Es + 2σ²). The users' phases are random in each slot.

    Args:
        num_slots: Twice the votes of a block.
    """

    snr_axis = TRUE_POWER
    _phase_per_slot = True

    def __init__(
        self,
        num_users: int = 20,
        num_antennas: int = 1,
        num_slots: int = 2,
        *,
        channel: Channel | None = None,
        transmit_chain: Modules = None,
        receive_chain: Modules = None,
    ) -> None:
        if check_count("num_slots", num_slots) % 2:
            raise ValueError(f"num_slots must be even, as a vote takes two; got {num_slots}")
        super().__init__(num_users, num_antennas, num_slots, channel, 0.0, 180.0)
        self._add_radios(transmit_chain, receive_chain, None)

    @property
    def values_per_block(self) -> int:
        """The votes of one user in a block, T/2."""
        return self.num_slots // 2

    def transmit(self, values: Tensor) -> Tensor:
        """The signals `[..., K, T]` for the signs of `values [..., K, T/2]`."""
        votes = self._check_block(signs(values))
        tones = torch.stack((votes, -votes), -1).clamp_min(0).flatten(-2)
        return as_complex(math.sqrt(2) * tones)

    def receive(self, y: Tensor) -> Tensor:
        """The decisions `[..., T/2]`, from the energy that all antennas find in `y [..., N, T]`."""
        tones = energy(self._check_samples(y).detach()).sum(-2)
        return (tones[..., ::2] - tones[..., 1::2]).sign()

    def _transmit_and_receive(self, draw: AirDraw) -> AirTransmission:
        x = self.transmit(draw.values)
        return AirTransmission(x, self.receive(self._arrive(x, draw)))

    def _probe(self, blocks: int, generator: torch.Generator) -> Tensor:
        gaussian = super()._probe(blocks, generator)
        return self.transmit(gaussian.real[..., ::2]) * gaussian.flip(-1).sgn()  # at random phases
