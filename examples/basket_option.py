"""Price several options on correlated assets, at any spot prices, from one operator."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import treenet as tn
from treenet import markov

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer assets and paths")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d, n_paths, n_draws = (3, 10_000, 1000) if args.quick else (10, 200_000, 10_000)

# Geometric Brownian motion for one year: dS = rate S dt + S (mixing dB).
rate, strike, volatility = 0.03, 100.0, np.linspace(0.15, 0.25, d)
mixing = volatility[:, None] * np.linalg.cholesky(0.4 + 0.6 * np.eye(d))
sde = markov.SDE(lambda s, t: rate * s, lambda s, t: s[:, :, None] * mixing, dim=d)
op = markov.learn_operator(sde, domain=(80, 120), t=1.0, dt=0.02, n_paths=n_paths)

# Sums and products over the assets are contracted; the other payoffs are averaged over draws from the operator.
payoffs = {
    "a call on each asset": tn.Additive(lambda s: np.maximum(s - strike, 0) / d),
    "1 if no asset ends under 80": tn.Separable(lambda s: s > 80),
    "basket call": lambda s: np.maximum(s.mean(axis=1) - strike, 0),
    "basket put": lambda s: np.maximum(strike - s.mean(axis=1), 0),
    "call on the best asset": lambda s: np.maximum(s.max(axis=1) - strike, 0),
}

rng = np.random.default_rng(1)
spots = rng.uniform(80, 120, (50, d))
growth = np.exp(rate - volatility**2 / 2 + rng.standard_normal((10 * n_draws, d)) @ mixing.T)  # the exact law
figure, axes = plt.subplots(1, len(payoffs), figsize=(16, 3.6), layout="constrained")
for ax, (name, payoff) in zip(axes, payoffs.items(), strict=True):
    price = np.exp(-rate) * op.backward(payoff, n_samples=n_draws)(spots)
    reference = np.exp(-rate) * np.array([payoff(spot * growth).mean() for spot in spots])
    error = np.abs(price - reference).mean()
    print(f"{name:>28}: mean price {reference.mean():6.3f}, mean error {error:.3f} ({error / reference.mean():.1%})")
    ax.plot(reference, price, ".")
    ax.axline((reference.mean(), reference.mean()), slope=1, color="black", linewidth=0.8)
    ax.set(title=f"{name}: {error / reference.mean():.1%}", xlabel="Monte Carlo price", ylabel="operator's price")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "basket_option.png", dpi=100)
