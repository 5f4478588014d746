# @package _global_
# Detectors for data alone: LMMSE, GaBP and EP, fixed and learned.
name: mimo
title: ${link.num_users} users, ${link.num_antennas} antennas, ${signal.order}-QAM

link:
  _target_: torchicc.links.MIMOLink
  num_users: 32
  num_antennas: 32
  num_slots: 1
  channel: ${channel}
  estimate_error: 0.0

signal:
  order: 4

iterations: 10
front_end: none  # of both GaBP systems: none, qr or svd

trainer:
  max_steps: 500
training:
  snr_db: [10, 13]
  snr_bins: 2
  batch_size: 96
  learning_rate: 0.04
  validation_points: 3
  validation_blocks: 8192
evaluation:
  snr_db: [6, 8, 10, 12, 14]
  min_errors: 1000
  max_blocks: 300000
  batch_size: 512

constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}

systems:
  lmmse:
    link:
      detector: {_target_: torchicc.detection.LMMSE, constellation: "${constellation}"}
  gabp_fixed:
    link:
      detector:
        _target_: torchicc.detection.GaBP
        constellation: ${constellation}
        iterations: ${iterations}
        front_end: ${front_end}
        gradient_clip: 3  # for `learned`, whose gradient would explode over many iterations
    tune:
      detector: {damping: [0.3, 0.5, 0.7, 0.8, 0.9, 1.0]}
    refine: true
  ep_fixed:  # as published, with damping 0.1
    link:
      detector:
        _target_: torchicc.detection.EP
        constellation: ${constellation}
        iterations: ${iterations}
  ep_tuned:
    link: ${systems.ep_fixed.link}
    tune:
      detector: {damping: [0.2, 0.5], variance_scale: [1.0, 1.5], min_precision: [0.1, 0.5]}
    refine: true
  learned:
    link: ${systems.gabp_fixed.link}
    starts:
      - detector: {damping: 0.95, variance_damping: 0.7, variance_floor: 0.025}
    start_from: gabp_fixed
  learned_ep:
    link: ${systems.ep_fixed.link}
    starts:
      - detector: {damping: 0.2, variance_scale: 1.3, min_precision: 0.1}
    start_from: ep_tuned
  matched_filter_bound:
    bound: true
    link:
      known_interference: true
      detector: ${systems.lmmse.link.detector}
