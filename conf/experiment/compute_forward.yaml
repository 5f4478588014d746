# @package _global_
# Relays that decode equations in the users' messages.
name: compute_forward
title: ${link.num_users} users, ${link.code.message_length} symbols

link:
  _target_: torchicc.links.compute_forward.ComputeForwardLink
  num_users: 2
  num_relays: null  # as many as users
  channel: ${channel}
  estimate_error: 0.0
  code:
    _target_: torchicc.coding.SignalCode
    message_length: 100
    prime: 3    # F_9
    taps: null  # the paper's filter; or [1, [real, imaginary], ...]
    dithered: false
    decoder: ${decoders.${decoder}}

decoder: stack
decoders:
  stack: {_target_: torchicc.coding.StackDecoder, effort: 100}
  m_algorithm: {_target_: torchicc.coding.MAlgorithm, survivors: 16}

offers: 3  # vectors per relay, where the destination selects

training:  # nothing is learned; a sweep's objective is taken over this range
  snr_db: [20, 35]
  validation_blocks: 512
evaluation:
  snr_db: [15, 20, 22.5, 25, 27.5, 30, 35, 40]
  min_blocks: 2000
  max_blocks: 2000

# A system may have a link.code of its own, such as
# {_target_: torchicc.links.compute_forward.nazer_gastpar, p: 7, length: 4, message_length: 2}.
systems:
  qam:
    link: {code: {taps: [1]}}
  qam_nearest:  # the relay decides both symbols together
    link: {code: {taps: [1], dithered: false}, decision: nearest, ideal: false}
  qam_adaptive:  # and chooses its equation for that decision
    link: {code: {taps: [1], dithered: false}, decision: adaptive, ideal: false}
  time_sharing:  # the same filter, rate and mean power
    link: &turns
      _target_: torchicc.links.compute_forward.TimeSharingLink
      num_users: ${link.num_users}
      num_relays: ${link.num_relays}
      channel: ${link.channel}
      estimate_error: ${link.estimate_error}
      code: ${link.code}
  time_sharing_selected:
    link: {<<: *turns, select: true}
  signal_code: {}
  signal_code_selected:
    link: {offers: "${offers}"}
  outage_bound:  # with the rank over the code's field
    bound: true
    link: {ideal: true}
  outage_bound_selected:
    bound: true
    link: {ideal: true, offers: "${offers}"}
  outage_bound_complex:  # that of Nazer and Gastpar
    bound: true
    link: {ideal: true, rank: complex, offers: 1}
