# @package link.transmit_chain
# An oscillator whose phase drifts.
_target_: torchicc.hardware.PhaseNoise
linewidth: 0.001  # times the duration of a slot
