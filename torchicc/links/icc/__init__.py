"""Integrated communication and computing: data and a function over the same channel uses.

Where the steps of Computing on Dirty Paper are:

- Superposition, (1): `transmitters.Superposition`
- The received block, (3) and (7): `uplink.Uplink.propagate`
- The data symbols, (4): `transmitters.DirtyPaper.cosets`
- The computing symbols, section 3.3: `transmitters.Transmitter.alphabet`
- The transmitter, (5) and (6): `transmitters.DirtyPaper.unscaled`, with c from `DirtyPaper.gain`
- The LMMSE filter, the quantiser and the modulo, section 3.4: `paper.equalize` and `decode_cosets`
- The search for the computing symbols, (8): `paper.nearest_block`
- The baseline's receiver, section 2.2, in words: `receivers.TwoStageReceiver`
- The function, section 2.3: `torchicc.aircomp.Nomographic`
"""
