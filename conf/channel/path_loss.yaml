# Fading with a path loss for each user; set channel.loss_db.
_target_: torchicc.channels.PathLoss
loss_db: ???  # one entry per user
