# @package _global_
# Digital AirComp under phase errors.
name: digital_aircomp_phase
title: ${link.num_users} users, phase errors uniform in ±Θ

link:
  _target_: torchicc.links.digital_aircomp.DigitalAirComp
  num_users: 2
  code: 1296
  signatures: false  # the paper's transmitter
  demodulator: unfolded
  channel:
    _target_: torchicc.links.digital_aircomp.AlignedChannel
    dimension: 2

training:
  snr_db: [4, 14]
  validation_blocks: 256
evaluation:
  snr_db: [4.5, 5, 5.5, 6, 7, 8, 10, 12, 14]
  min_errors: 100
  max_blocks: 1024
  batch_size: 128

systems:
  theta_0:
    link: {channel: {max_phase_deg: 0}}
  theta_10:
    link: {channel: {max_phase_deg: 10}}
  theta_20:
    link: {channel: {max_phase_deg: 20}}
  theta_30:
    link: {channel: {max_phase_deg: 30}}
  theta_30_d1:
    link: {channel: {max_phase_deg: 30, dimension: 1}}
