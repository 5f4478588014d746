# @package _global_
# Data alone on an unknown channel, with fewer pilots than users.
# 11 dB on this axis are 2 dB for each user.
name: pilots_qpsk
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_pilots} pilots, ${link.num_slots} data slots

link:
  _target_: torchicc.links.MIMOLink
  num_users: 8
  num_antennas: 16
  num_slots: 58
  num_pilots: 6
  channel: ${channel}
  pilots: {_target_: torchicc.links.Pilots, boost: 2}
  detector:
    _target_: torchicc.detection.EP
    constellation: ${constellation}
    iterations: 3
    damping: 0.7

signal:
  order: 4

iterations: 12  # of BilinearGaBP
rounds: 6       # of estimation and EP

constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}

trainer:
  max_steps: 120
training:
  snr_db: [10, 11]
  snr_bins: 1
  batch_size: 16
  learning_rate: 0.08
  validation_points: 1
  validation_blocks: 256
  validations: 1
evaluation:
  snr_db: [11]
  min_blocks: 2048
  max_blocks: 2048
  batch_size: 512

systems:
  pilot_only: {}
  more_pilots:  # the pilots alone too, but one for each user, in an equally long block
    optional: true
    link:
      num_pilots: ${link.num_users}
      num_slots: ${torchicc.slots_left:${link.num_pilots},${link.num_slots},${link.num_users}}
  gabp_fixed:
    link:
      detector:
        _target_: torchicc.detection.BilinearGaBP
        constellation: ${constellation}
        iterations: ${iterations}
        damping: 0.95
        variance_damping: 0.7
        channel_scale: 0.6
  ep_fixed:
    link:
      estimator: {_target_: torchicc.detection.DataAidedEstimator, rounds: "${rounds}"}
  learned:
    link: ${systems.gabp_fixed.link}
    starts: [{}]
  known_channel:
    link: {known_channel: true, pilots: {boost: 1}}
    bound: true
