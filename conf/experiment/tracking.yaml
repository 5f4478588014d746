# @package _global_
# Receivers for a channel that changes within a block.
# All systems send the same number of pilots.
defaults:
  - override /channel: jakes

name: tracking
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_pilots} pilots, ${link.num_slots} data slots

link:
  _target_: torchicc.links.MIMOLink
  num_users: 4
  num_antennas: 8
  num_slots: 52
  num_pilots: 12
  channel: ${channel}
  pilots:
    _target_: torchicc.links.Pilots
    groups: 3  # at the start, in the middle and at the end
  detector:
    _target_: torchicc.detection.EP
    constellation: ${constellation}
    iterations: 3
    damping: 0.5

signal:
  order: 4

constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}

targets: {ber: 1.0e-2}

training:
  snr_db: [4, 12]
  validation_points: 2
  validation_blocks: 256
evaluation:
  snr_db: [0, 3, 6, 9, 12]
  min_errors: 200
  max_blocks: 2048
  batch_size: 256

systems:
  hold:
    link:
      estimator: {_target_: torchicc.detection.LMMSEEstimator, hold: true}
    tune:
      pilots: {groups: [1, 3, 12], boost: [0.5, 1, 2]}
  interpolate:
    tune:
      pilots: {groups: [3, 12], boost: [1, 2, 3]}
  track:
    link:
      estimator: {_target_: torchicc.detection.DataAidedEstimator, rounds: 2}
  known_channel:
    link: {known_channel: true}
    bound: true
