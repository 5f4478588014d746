# @package _global_
# Exact sums of digits, protected by an LDPC code.
name: digital_aircomp
title: ${link.num_users} users, p = ${link.p}, D = ${link.channel.dimension}

link:
  _target_: torchicc.links.digital_aircomp.DigitalAirComp
  num_users: 2
  p: 2
  q: null  # the smallest prime that Lemma 1 allows: 3 here
  digits: 6
  code: 1296  # or a parity-check file
  signatures: false  # the paper's transmitter
  center: false
  digit_scale: null  # the paper's equal spacing; or auto, or a number
  decoder:
    _target_: torchicc.coding.BeliefPropagation
    iterations: 20
    schedule: flooding
    clip: 69
  channel:
    _target_: torchicc.links.digital_aircomp.AlignedChannel
    dimension: 1
    max_phase_deg: 0.0
    fading: null  # '${channel}' takes the model of the channel group
    power_limit_db: 20.0

training:
  snr_db: [4, 6]
  validation_blocks: 256
evaluation:
  snr_db: [4, 4.5, 5, 5.25, 5.5, 6, 6.25, 7, 9, 10, 10.5, 11, 11.5, 13, 15, 16]
  min_errors: 100
  max_blocks: 2048  # the paper has 10000
  batch_size: 256

systems:
  uncoded:
    link: {coded: false, decoder: null, digit_scale: null}
  paper:
    link: {demodulator: paper}
  wrapped:
    link: {demodulator: wrapped}
  unfolded:
    link: {demodulator: unfolded}
