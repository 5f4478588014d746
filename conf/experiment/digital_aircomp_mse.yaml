# @package _global_
# Digital against analog sums, at equal energy and channel uses.
name: digital_aircomp_mse
title: ${link.num_users} users, equal energy and channel uses per value

link:
  _target_: torchicc.links.digital_aircomp.DigitalAirComp
  num_users: 2
  code: 1296
  signatures: false  # the paper's transmitter
  demodulator: unfolded
  metric: mse
  channel:
    _target_: torchicc.links.digital_aircomp.AlignedChannel

training:
  snr_db: [4, 8]
  validation_blocks: 256
evaluation:
  snr_db: [0, 4, 5, 5.5, 6, 8, 9, 10, 16, 22, 28]
  min_errors: 100
  min_blocks: 512
  max_blocks: 512
  batch_size: 128

systems:  # 1296 real symbols carry 108 values
  digital:
    link: {p: 2, digits: 6}
  digital_base_3:
    link: {p: 3, digits: 6}
  analog:
    link:
      _target_: torchicc.links.digital_aircomp.AnalogAirComp
      num_users: ${link.num_users}
      channel: ${link.channel}
      block_length: ${link.code}
      values_per_block: 108
