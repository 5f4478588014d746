from torchicc import aircomp
from torchicc.links.aircomp import AirCompLink, CoherentVote, NonCoherentVote

PRECODERS = ("FullPower", "UniformForcing", "TruncatedInversion", "OptimalPower", "JointMMSE")


def cases(kit):
    def precoder(kind):
        return kit.Case(
            lambda: kind(aircomp.Beamformer(3, starts=2), power=0.5),
            lambda m, x: m(x.complex(3, 4), 0.1 + x.real(), weights=x.real(4), error_var=0.01),
        )

    class Equal(aircomp.Precoder):
        def control(self, gain, scene):
            return scene.weights, 1 / gain.mean(-1, keepdim=True)

    return {
        "Beamformer": kit.Case(lambda: aircomp.Beamformer(4), lambda m, x: m(x.complex(3, 4))),
        **{name: precoder(getattr(aircomp, name)) for name in PRECODERS},
        "Precoder": precoder(Equal),
        "Unaligned": precoder(lambda _, power: aircomp.Unaligned(power=power)),
        "AirCompLink": kit.link(lambda: AirCompLink(3, estimate_error=0.1, max_phase_deg=9)),
        "CoherentVote": kit.link(lambda: CoherentVote(3)),
        "NonCoherentVote": kit.link(lambda: NonCoherentVote(3)),
    }
