# @package _global_
# Detectors for many antennas behind coarse converters.
name: few_bit
title: ${link.num_users} users, ${link.num_antennas} antennas, ${adc_bits}-bit converters

link:
  _target_: torchicc.links.MIMOLink
  num_users: 4
  num_antennas: 32
  num_slots: 1
  num_pilots: 0
  channel: ${channel}
  receive_chain: {_target_: torchicc.hardware.ADC, bits: "${adc_bits}"}

adc_bits: 1
iterations: 3

signal:
  order: 4

trainer:
  max_steps: 100
training:
  snr_db: auto
  snr_bins: 2
  batch_size: 512
  learning_rate: 0.04
  validation_points: 2
  validation_blocks: 16384
  validations: 2
  search_steps: 4
evaluation:
  snr_db: [-5, 0, 5, 10]
  min_errors: 500
  max_blocks: 65536
  batch_size: 2048

constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}

systems:
  bussgang:  # linear, with the rounding as noise
    link:
      detector: {_target_: torchicc.detection.LMMSE, constellation: "${constellation}"}
  ep_tuned:  # with the converter's true likelihood, like the two below
    link:
      detector:
        _target_: torchicc.detection.EP
        constellation: ${constellation}
        iterations: ${iterations}
    tune:
      detector: {damping: [0.4, 0.8], variance_scale: [1.0, 1.3], min_precision: 0.1}
    refine: true
  learned:
    link: ${systems.ep_tuned.link}
    starts:
      - detector: {damping: 0.7, min_precision: 0.1}
    start_from: ep_tuned
  ml:
    bound: true
    link:
      detector: {_target_: torchicc.detection.MaximumLikelihood, constellation: "${constellation}"}
