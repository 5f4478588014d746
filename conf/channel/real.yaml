# Independent real Gaussian gains.
_target_: torchicc.channels.RealGaussian
