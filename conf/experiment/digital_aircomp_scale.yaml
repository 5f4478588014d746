# @package _global_
# Digital AirComp with a learned spacing of the digits.
name: digital_aircomp_scale
title: ${link.num_users} users, p = ${link.p}

link:
  _target_: torchicc.links.digital_aircomp.DigitalAirComp
  num_users: 8
  p: 2
  code: 1296
  demodulator: unfolded

# With 16 and 32 users, the scale moves from auto's 9.8 and 21.4 to 10.1 and 22.4, and none of 512
# blocks fails at 7 and 7.5 dB. For that, set link.num_users and evaluation.snr_db, and add
# only=learned trainer.max_steps=4 evaluation.max_blocks=512.
start: auto  # of the learned scale; 1 is the paper's spacing

trainer:
  max_steps: 12  # a step costs as q²: about a second at 8 users, and six at 32
training:
  snr_db: [4.75, 5.25]  # where some blocks fail, for 8 users or more at p = 2
  snr_bins: 1
  batch_size: 4
  learning_rate: 0.02
  floor: 1.0e-2
  log_every: 1
  validation_points: 1
  validation_blocks: 32
evaluation:
  snr_db: [4.5, 5, 5.25, 5.5, 6, 6.5, 7, 7.5, 11, 12, 13, 15, 18, 21]
  min_errors: 30
  max_blocks: 1024
  batch_size: 32

systems:
  equal: {}
  uncoded:  # in half the channel uses
    link: {coded: false, center: true}
  learned:
    starts: [{digit_scale: "${start}"}]
