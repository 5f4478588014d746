from torchicc.coding import LDPC, SignalCode
from torchicc.lattices import Cubic
from torchicc.links import compute_forward, digital_aircomp, multicast


def cases(kit):
    def scaled():
        code = LDPC([[1, 2, 1, 0], [1, 1, 0, 2]], q=3)
        return digital_aircomp.DigitalAirComp(code=code, digits=2, digit_scale="auto")

    links = {
        "TimeSharingLink": lambda: compute_forward.TimeSharingLink(
            code=SignalCode(10), select=True
        ),
        "ComputeForwardLink, adaptive": lambda: compute_forward.ComputeForwardLink(
            code=SignalCode(5, taps=[1]), decision="adaptive"
        ),
        "MulticastLink, ml": lambda: multicast.MulticastLink(
            5, 2, coarse=Cubic(4), trials=2, decoder="ml", search="any"
        ),
        "DigitalAirComp, own scale": scaled,
    }
    return {name: kit.link(make, meta=False) for name, make in links.items()}
