"""Fit one density on three trees at the same rank: the tree that matches the data fits best.

The data are gauges on a river. Three tributaries meet at the mouth, and each gauge resembles the next one downstream.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import treenet as tn
from treenet.plotting import plot_tree

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a smaller river and fewer samples")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the directory for the picture")
args = parser.parse_args()
d, n = (7, 4000) if args.quick else (13, 40_000)

# Gauge 0 is the mouth. The gauges are numbered by their distance from it, so each tributary has every third column.
downstream = {gauge: max(gauge - 3, 0) for gauge in range(1, d)}
noise = np.random.default_rng(0).standard_normal((2 * n, d))
levels = noise.copy()
for gauge, below in downstream.items():
    levels[:, gauge] = 0.7 * levels[:, below] + np.sqrt(0.51) * noise[:, gauge]
train, test = levels[:n], levels[n:]
exact = np.mean(-(noise[n:] ** 2).sum(axis=1) / 2) - d / 2 * np.log(2 * np.pi) - (d - 1) / 2 * np.log(0.51)

river = tn.Tree.from_networkx(nx.Graph(downstream.items()), root=0)
learned = tn.Tree.from_samples(train)
found = {frozenset(edge.split) for edge in river.edges} <= {frozenset(edge.split) for edge in learned.edges}
print(f"Tree.from_samples finds every split of the river: {found}")

trees = {"chain": tn.Tree.chain(d), "balanced": tn.Tree.balanced(d), "river": river}
figure, axes = plt.subplot_mosaic([["chain", "chain"], ["balanced", "river"]], figsize=(10, 6), height_ratios=[1, 4])
for name, tree in trees.items():
    p = tn.fit_density(train, tree=tree, max_rank=5)
    loss = exact - p.logpdf(test).mean()
    print(f"{name:>8}: held-out log-likelihood is {loss:.2f} below the true density's")
    plot_tree(p, ax=axes[name]).set_title(f"{name}: loses {loss:.2f} nats per sample")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "custom_topology.png", dpi=120, bbox_inches="tight")
