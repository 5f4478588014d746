# @package link.transmit_chain
_target_: torchicc.hardware.Rapp
back_off_db: 3.0
smoothness: 2.0
snr_counts: output  # or saturation
