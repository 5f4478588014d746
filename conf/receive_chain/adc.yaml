# @package link.receive_chain
# A converter with few bits at each receive antenna.
_target_: torchicc.hardware.ADC
bits: 4
headroom_db: 0.0
