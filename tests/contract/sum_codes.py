from torchicc import aircomp
from torchicc.links import AirCompLink


def cases(kit):
    def link(code):
        return kit.link(lambda: AirCompLink(2, 8, 3, function_code=code()), meta=False)

    return {"Repetition": link(aircomp.Repetition), "ModuloCode": link(aircomp.ModuloCode)}
