# @package link.transmit_chain
_target_: torchicc.hardware.IQImbalance
gain_db: 1.0
phase_deg: 5.0
