# @package _global_
# LDPC-coded data beside a sum of continuous values.
# The analog ICC link with one word of the 802.11n code of length 648 from each user.
name: coded_icc
title: ${link.num_users} users, ${link.num_antennas} antennas, ${link.num_slots} slots

link:
  _target_: torchicc.links.AnalogLink
  num_users: 8
  num_antennas: 16
  num_slots: 324  # whole words: a multiple of the code's length over the bits of a symbol
  num_pilots: 0   # above 0, the receiver estimates the channel
  channel: ${channel}
  estimate_error: 0.0
  function: null     # the sum; or a name such as mean, or a _target_
  value_range: null  # CN(0, 1) values; or uniform real values [low, high]
  code: 648          # an 802.11n length, or a file
  transmitter:
    _target_: torchicc.links.Superposition
    order: ${signal.order}
    roles: ${signal.roles}
    split: 0.1
  receiver:
    _target_: torchicc.links.TwoStageReceiver
    detector:
      _target_: torchicc.detection.EP
      constellation: {_target_: torchicc.modulation.qam, order: "${signal.order}"}
      iterations: ${iterations}
      damping: 0.5
  turbo:
    _target_: torchicc.links.Turbo
    turns: ${turns}
    decoder: {_target_: torchicc.coding.BeliefPropagation, iterations: 10, schedule: layered}

signal:
  order: 4
  roles: null

iterations: 3
turns: 2

evaluation:
  snr_db: [-10, -5, 0, 10, 20, 30]
  min_blocks: 256  # all systems see the same blocks, so their ratio is sharper than each curve
  max_blocks: 256
  batch_size: 128

systems:
  uncoded:  # at twice the data rate
    link: {code: null, turbo: null}
  uncoded_cancelled:  # the same, with the coded link's receiver
    link: {code: null, turbo: null, cancel_values: true}
  coded: {}
  time_division:  # the slots, bits and split of coded
    link: {time_division: true}
  data_known:
    link: {known_data: true, turbo: {turns: 1}}
    bound: true
