# @package _global_
# What a receiver gains by knowing its site, for data alone.
# The systems differ only in the channel's prior.
defaults:
  - override /channel: clustered

name: site
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_pilots} pilots, ${link.num_slots} data slots

link:
  _target_: torchicc.links.MIMOLink
  num_users: 4
  num_antennas: 32
  num_slots: 12
  num_pilots: 4
  channel: ${channel}
  pilots: {_target_: torchicc.links.Pilots, boost: 1.0, trainable: false}
  detector:
    _target_: torchicc.detection.EP
    constellation: ${constellation}
    iterations: 3
    damping: 0.7
    trainable: false
  estimator:
    _target_: torchicc.detection.DataAidedEstimator
    rounds: ${rounds}

signal:
  order: 4

constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}

rounds: 3       # of estimation and EP
components: 64  # the most that the mixture may have

targets: {ser: 2.0e-2}

trainer:
  max_steps: 100
training:
  snr_db: [-1, 3]
  snr_bins: 2
  batch_size: 64
  learning_rate: 0.02
  validation_points: 2
  validation_blocks: 1024
  validations: 2
  search_steps: 6
evaluation:
  snr_db: [-4, -2, 0, 2, 4, 6]
  min_errors: 1000
  max_blocks: 4096
  batch_size: 128

scales:  # from which each fixed system's search begins
  estimator: {symbol_scale: [0.5, 1.5], error_scale: [1.0, 2.5]}

systems:
  independent:
    tune: ${scales}
    refine: true
  covariance:
    link:
      estimator:
        prior: {_target_: torchicc.detection.CovariancePrior, num_antennas: "${link.num_antennas}"}
    tune: ${scales}
    refine: true
  beamspace:
    link:
      estimator:
        prior: {_target_: torchicc.detection.BeamspacePrior}
    tune: ${scales}
    refine: true
  learned:
    link:
      estimator:
        prior:
          _target_: torchicc.detection.MixturePrior
          num_antennas: ${link.num_antennas}
          components: ${components}
          blend: {_target_: torchicc.detection.BeamspacePrior}
    start_from: beamspace
  known_channel:
    link: {known_channel: true, estimator: null}
    bound: true
