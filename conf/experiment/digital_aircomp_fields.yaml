# @package _global_
# Digital AirComp in bases 2 and 3, and in one or two dimensions.
name: digital_aircomp_fields
title: ${link.num_users} users, ${link.demodulator} demodulator

link:
  _target_: torchicc.links.digital_aircomp.DigitalAirComp
  num_users: 2
  code: 1296
  signatures: false  # the paper's transmitter
  coded: true  # with false, use evaluation.snr_db=[12,14,16,18,20,22]
  demodulator: unfolded
  channel:
    _target_: torchicc.links.digital_aircomp.AlignedChannel

training:
  snr_db: [4, 9]
  validation_blocks: 256
evaluation:
  snr_db: [3.25, 3.5, 3.75, 4, 4.5, 4.75, 5, 5.25, 8, 8.5, 8.75, 9]
  min_errors: 100
  max_blocks: 1024
  batch_size: 128

systems:  # q is the smallest valid prime: 3 for p = 2, and 5 for p = 3
  p2_d1:
    link: {p: 2}
  p2_d2:
    link: {p: 2, channel: {dimension: 2}}
  p2_d1_centered:
    link: {p: 2, center: true}
  p3_d1:
    link: {p: 3}
  p3_d2:
    link: {p: 3, channel: {dimension: 2}}
