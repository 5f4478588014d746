# @package link.transmit_chain
# A random carrier frequency offset for each user.
_target_: torchicc.hardware.FrequencyOffset
deviation: 0.01  # cycles per slot
