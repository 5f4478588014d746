# @package link.transmit_chain
# A random timing offset for each user, in OFDM.
_target_: torchicc.hardware.TimingOffset
deviation: 0.01  # of an OFDM symbol
