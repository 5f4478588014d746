# @package _global_
# The fitted priors of experiment=site, untrained, for data and a sum.
defaults:
  - override /channel: clustered

name: site_icc
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_pilots} pilots, ${link.num_slots} data slots

link:
  _target_: torchicc.links.ICCLink
  num_users: 4
  num_antennas: 32
  num_slots: 12
  num_pilots: 4
  channel: ${channel}
  transmitter:
    _target_: torchicc.links.FreeTable
    start: {_target_: torchicc.links.Superposition, order: "${signal.order}", split: 0.1}
    num_slots: ${link.num_slots}
    relabel: true
  receiver:
    _target_: torchicc.links.BlockReceiver
    detector: {_target_: torchicc.detection.EP, iterations: 3, damping: 0.7, min_precision: 0.5}
  estimator: {_target_: torchicc.detection.DataAidedEstimator, rounds: 3}

signal:
  order: 4

training:
  snr_db: [-5, -3]
  validation_points: 1
  validation_blocks: 512
evaluation:
  snr_db: [-6, -4, -2]
  min_blocks: 2048
  max_blocks: 2048
  batch_size: 128

scales:
  estimator: {error_scale: [1, 2, 4, 8]}

systems:
  independent:
    tune: ${scales}
  beamspace:
    link:
      estimator:
        prior: {_target_: torchicc.detection.BeamspacePrior}
    tune: ${scales}
  mixture:
    link:
      estimator:
        prior:
          _target_: torchicc.detection.MixturePrior
          num_antennas: ${link.num_antennas}
          blend: {_target_: torchicc.detection.BeamspacePrior}
    tune: ${scales}
  known_channel:
    link: {known_channel: true, estimator: null}
    bound: true
