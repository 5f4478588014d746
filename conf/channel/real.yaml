_target_: torchicc.channels.RealGaussian
