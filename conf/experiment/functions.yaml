# @package _global_
# Fixed and learned codes for a maximum, a median or another function.
defaults:
  - override /channel: awgn

name: functions
title: The ${link.function} of ${link.num_users} values, T = ${link.num_slots}

link:
  _target_: torchicc.links.AirCompLink
  num_users: 4
  num_antennas: 1
  num_slots: 1       # for each value of the function
  function: max      # min, median, trimmed_mean, variance, product, or a list
  num_levels: 8      # null for continuous values
  value_range: [0, 1]
  source: null       # another law, in place of the two keys above
  peak_power: null
  channel: ${channel}
  estimate_error: 0.0
  max_phase_deg: 0.0
  precoder: {_target_: torchicc.aircomp.OptimalPower, trainable: false}
  function_code:
    _target_: torchicc.aircomp.MapCode
    decoder: {_target_: torchicc.aircomp.PosteriorMean}  # the same for every system

targets:
  nmse: 1.0e-2

trainer:
  max_steps: 200
training:
  snr_db: auto
  snr_bins: 4
  batch_size: 1024
  learning_rate: 0.03
  validation_blocks: 16384
  validations: 1
  search_steps: 12
  log_every: 50
  save_every: 1000
evaluation:
  snr_db: auto
  min_errors: 1000000  # every estimate is a little off, so only max_blocks ends a point
  max_blocks: 16384
  verdict_blocks: 131072

systems:
  classical:
    families:
      nomographic:
        function_code:
          encoder: {_target_: torchicc.aircomp.NomographicMap}
      exponentials:
        function_code:
          encoder:
            _target_: torchicc.aircomp.Exponentials
            sharpness: [2.0, 4.0, 8.0, 30.0, 200.0]
            falling: [false, true]
            ratio: [-1, 1]
      cosines:
        function_code:
          encoder: {_target_: torchicc.aircomp.Cosines}
    refine: true
  histogram:
    link:
      function_code:
        encoder: {_target_: torchicc.aircomp.TypeBased}
  orthogonal:
    link:
      function_code:
        encoder: {_target_: torchicc.aircomp.Orthogonal}
  time_division:  # runs if there is a slot for each user
    tune:
      function_code:
        encoder:
          _target_: torchicc.aircomp.TimeDivision
          encoder:
            _target_: torchicc.aircomp.Spiral
            growth: [0.0, 1.0, 2.0]
            turns: [0.8, 1.1]
    refine: true
  max_min:
    link:
      function_code:
        encoder: {_target_: torchicc.aircomp.MaxMin}
  tuned:
    families:
      spiral:
        function_code:
          encoder:
            _target_: torchicc.aircomp.Spiral
            growth: [-4.0, -2.5, -1.0, 0.0, 1.0, 2.5, 4.0]
            turns: [0.25, 0.45, 0.65, 0.85, 1.1, 1.4]
      # The error has narrow valleys, where the windows lie on levels: moving the best centre by
      # 0.06 costs 3 dB. Each end therefore has a fine grid, from which the search takes short steps.
      upper_bumps:
        function_code:
          encoder:
            _target_: torchicc.aircomp.Bumps
            centre: [0.72, 0.78, 0.84, 0.9]
            span: [0.42, 0.52, 0.64, 0.8]
            width: [0.45, 0.55, 0.7]
      lower_bumps:
        function_code:
          encoder:
            _target_: torchicc.aircomp.Bumps
            centre: [0.1, 0.16, 0.22, 0.28]
            span: [0.42, 0.52, 0.64, 0.8]
            width: [0.45, 0.55, 0.7]
      bumps:
        function_code:
          encoder:
            _target_: torchicc.aircomp.Bumps
            centre: [0.35, 0.5, 0.65]
            span: [0.6, 0.9]
            width: [0.5, 0.9]
      cosines:
        function_code:
          encoder:
            _target_: torchicc.aircomp.Cosines
            centre: 0.5
            frequency: [0.9, 0.95, 1.0, 1.05, 1.1]
      steps:
        function_code:
          encoder:
            _target_: torchicc.aircomp.Steps
            centre: [0.25, 0.5, 0.75]
            span: [0.4, 0.8]
            width: [0.4, 1.0]
    refine: true
  learned:
    link:
      function_code:
        encoder:
          _target_: torchicc.aircomp.LearnedMap
          per_user: false
          start: {_target_: torchicc.aircomp.Bumps}
    start_from: tuned
    starts:
      - {}
      - function_code:
          encoder:
            start: {_target_: torchicc.aircomp.Annealed, nmse: "${oc.select:targets.nmse,1e-2}", seed: "${seed}"}
