# @package link.transmit_chain
# A mismatch of gain and phase between the I and Q branches.
_target_: torchicc.hardware.IQImbalance
gain_db: 1.0
phase_deg: 5.0
