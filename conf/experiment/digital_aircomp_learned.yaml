# @package _global_
# Digital AirComp with a learned decoder.
name: digital_aircomp_learned
title: ${link.num_users} users, n = ${link.code}, ${link.decoder.iterations} iterations

link:
  _target_: torchicc.links.digital_aircomp.DigitalAirComp
  num_users: 2
  code: 648
  signatures: false  # the paper's transmitter
  demodulator: paper  # overconfident, which leaves the decoder something to learn
  decoder:
    _target_: torchicc.coding.BeliefPropagation
    iterations: 6
    schedule: flooding

trainer:
  max_steps: 120
training:
  snr_db: [7, 9]
  snr_bins: 2
  batch_size: 16
  learning_rate: 0.08
  floor: 1.0e-3
  validation_points: 3
  validation_blocks: 512
evaluation:
  snr_db: [6, 7, 7.5, 8, 8.5, 9, 10, 12, 14]
  min_errors: 200
  max_blocks: 4096
  batch_size: 1024

systems:
  sum_product: {}
  tuned:  # the best fixed clip and weight
    tune:
      decoder: {clip: [2, 3, 4, 6, 10], weight: [1.0, 1.25, 1.5]}
  learned:
    starts: [{decoder: {clip: 10}}]
  unfolded:  # plain sum-product behind the exact demodulator
    link: {demodulator: unfolded}
