# @package link.transmit_chain
_target_: torchicc.hardware.FrequencyOffset
deviation: 0.01  # cycles per slot
