"""A third party's plugin: its own basis and its own sketch, used to fit a density that can then be saved."""

import argparse
from dataclasses import asdict, dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn


@tn.register("example.Bumps")
@dataclass(frozen=True)
class Bumps:
    """A basis of evenly spaced Gaussian bumps. treenet orthonormalises, differentiates and integrates it."""

    size: int
    domain: tuple[float, float]

    def __call__(self, x):
        centres, width = np.linspace(*self.domain, self.size, retstep=True)
        return np.exp(-0.5 * ((x[:, None] - centres) / width) ** 2)

    def to_state(self):
        return asdict(self)

    @classmethod
    def from_state(cls, state):
        return cls(**state)


class SumSketch:
    """Looks at each side of an edge through its sum alone, which suits variables that share one cause."""

    def functions(self, edge, x):
        inner = np.isin(np.arange(x.shape[1]), edge.inner_columns)
        return tuple(np.tanh(x[:, side].mean(axis=1, keepdims=True) - [-1, 0, 1]) for side in (inner, ~inner))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer samples")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture and the model")
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)

rng, n = np.random.default_rng(0), 5000 if args.quick else 50_000
samples = rng.choice([-1.2, 0, 1.2], (n, 1)) + 0.5 * rng.standard_normal((n, 8))
fitted = tn.fit_density(samples, tn.Tree.balanced(8), Bumps(14, (-3.5, 3.5)), max_rank=3, sketch=SumSketch())

tn.save(fitted, args.output / "plugin.npz")
density = tn.load(args.output / "plugin.npz")
print(density, f"covariance error {np.abs(density.cov() - np.cov(samples.T)).max():.3f}", sep="\n")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
tn.plotting.plot_marginal(density, 0, samples, axes[0])
tn.plotting.plot_marginal(density, [0, 7], samples, axes[1])
figure.savefig(args.output / "plugin.png", dpi=110)
