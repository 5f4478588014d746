# @package _global_
# LDPC-coded data, with detection and decoding in outer iterations.
# One word of the 802.11n code of length 648 from each user, under one fade.
name: coded
title: ${link.num_users} users, ${link.num_antennas} antennas, ${signal.order}-QAM, coded

link:
  _target_: torchicc.links.MIMOLink
  num_users: 8
  num_antennas: 8
  num_slots: 162  # whole words: a multiple of the code's length over the bits of a symbol
  num_pilots: 0   # above 0, the receiver estimates the channel
  channel: ${channel}
  estimate_error: 0.0
  code: 648       # an 802.11n length, or a file
  detector:
    _target_: torchicc.detection.EP
    constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}
    iterations: ${iterations}
    damping: 0.3
    min_precision: 0.5
  turbo:
    _target_: torchicc.links.Turbo
    turns: ${turns}
    decoder:
      _target_: torchicc.coding.BeliefPropagation
      iterations: ${decoder_iterations}
      schedule: layered
      trainable: false

signal:
  order: 16

iterations: 5
turns: 4
decoder_iterations: 10  # layered, which equals about 20 of flooding

trainer:
  max_steps: 60
training:
  snr_db: [8, 10]
  snr_bins: 1
  batch_size: 8
  learning_rate: 0.05
  validation_points: 1
  validation_blocks: 256
  validations: 1
evaluation:
  snr_db: [8, 9, 10, 11, 12, 14, 16, 18]
  min_errors: 100
  max_blocks: 1024
  batch_size: 128

systems:
  one_pass:
    link: {turbo: {turns: 1}}
  turbo: {}
  learned:
    starts: [{}]
