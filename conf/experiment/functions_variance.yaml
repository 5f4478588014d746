# @package _global_
# Function codes for a variance, under a limit on the peak power.
defaults:
  - functions

name: functions_variance

link:
  function: variance
  num_levels: null
  value_range: [-1, 1]
  peak_power: 1.0

targets: null

training:
  snr_db: [0, 22]
  batch_size: 512
  search_steps: 6
  learning_rate: 0.01
  validation_points: 3
  validation_blocks: 8192
evaluation:
  snr_db: [0, 10, 20]
  max_blocks: 65536
  verdict_blocks: null

systems:
  classical: null
  histogram: null
  orthogonal: null
  time_division: null
  max_min: null
  published:
    link:
      function_code:
        encoder: {_target_: torchicc.aircomp.Parabola}
        decoder: {_target_: torchicc.aircomp.Inversion}
  tuned:
    families: null
    tune:
      function_code:
        encoder: {_target_: torchicc.aircomp.Parabola, curvature: [1.3, 1.5, 1.7]}
  learned:
    starts: [{}]
