from torchicc import detection, modulation


def cases(kit):
    return {
        "KBest": kit.Case(
            lambda: detection.KBest(modulation.qam(4), k=3),
            lambda m, x: m(x.complex(3), x.complex(3, 2), 0.5 + x.real()),
        )
    }
