# @package link.transmit_chain
_target_: torchicc.hardware.TimingOffset
deviation: 0.01  # of an OFDM symbol
