"""Exact sums over the air, through LDPC codes over a prime field and a cubic lattice.

| Step | In the paper | In the code |
|---|---|---|
| The channel adds the signals | (1), (2), (26) | `AlignedChannel` |
| From a number to its digits | (4), (5) | `to_digits` and `digit_count` in `torchicc.aircomp` |
| From digits to a number | (6), (7) | `from_digits` in `torchicc.aircomp` |
| The size of the field | Lemma 1, (8) | `field_order` in `torchicc.aircomp` |
| Encoding and decoding | (9) to (17) | `LDPC.encode` and `LDPC.decode` in `torchicc.coding` |
| From a symbol to a point | (25) | `LatticeModem.forward` |
| The reduction modulo 1 | (27) | `modem.wrap` |
| Demodulation | (29) to (31) | `LatticeModem.demodulate` |

A simulation and `send` both call a link's `transmit` and `receive`. A subclass that overrides them
must allow for these points:

- Keep the power of `transmit` at 1 for uniform values. A simulation takes that for granted, except
  that `DigitalAirComp` measures the power of real values.
- `send` calls `transmit` twice for each block, first to measure the power.
- With `stochastic=True`, the values that reach `transmit` are already rounded.
- `send` reads the `function` of the result. A simulation of `AnalogAirComp` scores its `lmmse`.

These are the limits:

- With p = 2, there are at most about 160 users with a code, and about 2,000 without.
- n·q², to which the decoder's work is proportional, is at most 2^31.
- A sum of integers is below 2^63, and real values have at most 2^48 quantisation levels.
- `digit_scale` is from 1e-3 to 1e5.
- A block of `AnalogAirComp` has at most 2^24 symbols.
"""

from torchicc.links.digital_aircomp.alignment import AlignedChannel
from torchicc.links.digital_aircomp.analog import AnalogAirComp, AnalogSum
from torchicc.links.digital_aircomp.blocks import DigitalSum
from torchicc.links.digital_aircomp.digital import DigitalAirComp
from torchicc.links.digital_aircomp.modem import LatticeModem
from torchicc.links.digital_aircomp.sums import AirSum

__all__ = [
    "AirSum",
    "AlignedChannel",
    "AnalogAirComp",
    "AnalogSum",
    "DigitalAirComp",
    "DigitalSum",
    "LatticeModem",
]
