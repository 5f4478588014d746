import torch

from torchicc import aircomp
from torchicc.links import AirCompLink

MAPS = ("Bumps", "Cosines", "Exponentials", "LearnedMap", "NomographicMap", "Orthogonal")
MAPS += ("Parabola", "Spiral", "Steps", "TypeBased")


class Ramp(aircomp.Map):
    def forward(self, task):
        return task.tensor([[0, 0, 1, 0], [1, 0, 0, 0], [3, 1, 0, 0]])


class Guess(aircomp.Decoder):
    def forward(self, task, table, sums, noise_var):
        return sums[:, :1]


class Repeat(aircomp.FunctionCode):
    def encode(self, task, values, noise_var):
        return torch.complex(values, values).expand(*values.shape[:-1], task.num_slots) / 2

    def decode(self, task, sums, noise_var):
        return 2 * sums.real.mean(-1)[..., None, None]


def cases(kit):
    def link(code, function="max", num_users=3):
        def make():
            return AirCompLink(
                num_users, 1, 2, function=function, num_levels=3, function_code=code()
            )

        return kit.link(make, meta=False)

    def source(make):
        def call(module, x):
            return module((2, 3), x.real(), generator=x.generator)

        return kit.Case(make, call, batched=False)

    statistics = ("Maximum", "Minimum", "Median", "TrimmedMean", "Variance")
    return {
        **{name: kit.function(getattr(aircomp, name)) for name in statistics},
        "Quantile": kit.function(lambda: aircomp.Quantile(0.3)),
        "Levels": source(lambda: aircomp.Levels([0, 1, 3], [1, 2, 1])),
        "Continuous": source(lambda: aircomp.Continuous([0, 1, 3])),
        "ComplexGaussian": source(aircomp.ComplexGaussian),
        **{name: link(getattr(aircomp, name)) for name in MAPS},
        "MaxMin": link(lambda: aircomp.MaxMin(starts=1, steps=20)),
        "Annealed": link(lambda: aircomp.Annealed(starts=2, steps=5)),
        "TimeDivision": link(aircomp.TimeDivision, num_users=2),
        "Map": link(Ramp),
        "MapCode": link(aircomp.MapCode, ["max", "median"]),
        "FunctionCode": link(Repeat, "sum"),
        "PosteriorMean": link(lambda: aircomp.MapCode(decoder=aircomp.PosteriorMean())),
        "Decoder": link(lambda: aircomp.MapCode(decoder=Guess())),
        "Inversion": link(
            lambda: aircomp.MapCode(aircomp.Parabola(), aircomp.Inversion()), "variance"
        ),
    }
