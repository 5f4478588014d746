# @package link.transmit_chain
# A power amplifier that saturates, by Rapp's model.
_target_: torchicc.hardware.Rapp
back_off_db: 3.0
smoothness: 2.0
snr_counts: output  # or saturation
