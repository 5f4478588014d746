from torchicc import hardware, links


def radios():
    return {
        "transmit_chain": [hardware.Rapp(), hardware.FrequencyOffset(0.01)],
        "receive_chain": [hardware.IQImbalance(), hardware.ADC(3)],
    }


def cases(kit):
    def fixed(make):
        return kit.Case(make, lambda m, x: m(x.complex(2, 3)))

    def random(make):
        return kit.Case(make, lambda m, x: m(x.complex(2, 3), generator=x.generator), batched=False)

    return {
        "ADC": fixed(hardware.ADC),
        "IQImbalance": fixed(hardware.IQImbalance),
        "Rapp": fixed(hardware.Rapp),
        "FrequencyOffset": random(lambda: hardware.FrequencyOffset(0.1)),
        "PhaseNoise": random(hardware.PhaseNoise),
        "TimingOffset": fixed(lambda: hardware.TimingOffset(fixed=[0.1, 0.2])),
        "Assumptions": kit.Case(
            lambda: links.Assumptions(noise_offset_db=3), lambda m, x: m(x.real())
        ),
        "ICCLink with radios": kit.link(lambda: links.ICCLink(**radios())),
        "MIMOLink with radios": kit.link(
            lambda: links.MIMOLink(2, 3, 2, num_pilots=2, **radios()), meta=False
        ),
        "AirCompLink with radios": kit.link(lambda: links.AirCompLink(3, 2, **radios())),
    }
