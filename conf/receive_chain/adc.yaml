# @package link.receive_chain
_target_: torchicc.hardware.ADC
bits: 4
headroom_db: 0.0
