# @package _global_
# Digital AirComp with two, three and four users.
name: digital_aircomp_users
title: p = ${link.p}, ${link.demodulator} demodulator

link:
  _target_: torchicc.links.digital_aircomp.DigitalAirComp
  num_users: 2
  code: 1296
  signatures: false  # the paper's transmitter
  demodulator: unfolded
  p: 2

training:
  snr_db: [4, 8]
  validation_blocks: 256
evaluation:
  snr_db: [4.5, 4.75, 5, 5.25, 6.25, 6.5, 6.75, 7, 7.25, 7.5]
  min_errors: 100
  max_blocks: 1024
  batch_size: 128

systems:  # q is the smallest valid prime: 3, 5 and 5 for p = 2
  2_users:
    link: {num_users: 2}
  3_users:
    link: {num_users: 3}
  4_users:
    link: {num_users: 4}
