# @package _global_
# Precoders for a sum of many users at several receive antennas.
name: beamforming
title: ${link.num_users} users, ${link.num_antennas} antennas, ${starts} starts of ${iterations} steps

link:
  _target_: torchicc.links.aircomp.AirCompLink
  num_users: 20
  num_antennas: 8
  num_slots: 16  # sums for each draw of the channel
  channel: ${channel}
  estimate_error: 0.0
  max_phase_deg: 0.0
  precoder:
    _target_: torchicc.aircomp.UniformForcing
    beamformer: ${beamformer}

iterations: 30
starts: 8
beamformer:
  _target_: torchicc.aircomp.Beamformer
  iterations: ${iterations}
  starts: ${starts}

trainer:
  max_steps: 150
training:
  snr_db: [-10, 10]
  batch_size: 64
  learning_rate: 0.01
  function_weight: 1.0
  validation_points: 1
  validation_blocks: 1024
evaluation:
  snr_db: [-15, -10, -5, 0, 5, 10]
  min_blocks: 2048
  max_blocks: 2048

systems:
  constant:  # the best step, momentum and sharpness that hold for all iterations
    tune:
      precoder:
        beamformer: {step: [0.15, 0.3, 0.6], momentum: [0.7, 0.85], sharpness: [3, 6]}
  uniform_forcing: {}  # the default schedule
  learned:
    starts: [{}]
  joint_mmse:
    link:
      precoder: {_target_: torchicc.aircomp.JointMMSE, beamformer: "${beamformer}"}
