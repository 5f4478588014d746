from torchicc import coding, detection, links, modulation

HAMMING = [[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]]


def estimate(module, x, *more):
    return module(x.complex(3, 7), x.complex(2, 3), 0.5 + x.real(), *more, gain=0.5 + x.real(3, 2))


def soft_symbols(y, h, noise_var):
    mean = (h.conj() * y.mT[..., None]).sum(-2).mT / 4
    return mean, 1 / (1 + mean.abs().square())


def turns(module, x):
    llr = 6 * x.real(2, 7) - 3
    return module(coding.LDPC(HAMMING), lambda back: llr if back is None else llr + back.extrinsic)


def cases(kit):
    return {
        "LMMSEEstimator": kit.Case(detection.LMMSEEstimator, estimate),
        "LSEstimator": kit.Case(detection.LSEstimator, estimate),
        "DataAidedEstimator": kit.Case(
            lambda: detection.DataAidedEstimator(2, damping=0.8),
            lambda m, x: estimate(m, x, soft_symbols),
        ),
        "BilinearGaBP": kit.Case(lambda: detection.BilinearGaBP(modulation.qam(4), 3), estimate),
        "Pilots": kit.Case(
            lambda: links.learnable_pilots(3, 2, boost=2), lambda m, x: m(3, 2, 4), batched=False
        ),
        "Turbo": kit.Case(lambda: links.Turbo(2), turns, meta=False),
        "ICCLink with pilots": kit.link(
            lambda: links.ICCLink(num_pilots=2, estimator=detection.DataAidedEstimator(1))
        ),
        "AnalogLink with pilots and a code": kit.link(
            lambda: links.AnalogLink(2, 3, 7, num_pilots=2, code=coding.LDPC(HAMMING)), meta=False
        ),
    }
