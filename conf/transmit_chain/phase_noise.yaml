# @package link.transmit_chain
_target_: torchicc.hardware.PhaseNoise
linewidth: 0.001  # times the duration of a slot
