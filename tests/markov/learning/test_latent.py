import numpy as np
import pytest

import treenet as tn
from treenet import markov
from treenet.markov.learning.latent_gradient import JOINT_WEIGHT, Network, objective_gradient
from treenet.markov.learning.latent_tree import X_LEAVES, Y_LEAVES, block_size, families_of, kernel_tree


def objective(tree, families, logs):
    """The training objective, from the dense table over all leaf states."""
    d, operands = len(logs[X_LEAVES]), []
    for node in tree.nodes:
        f, i = node.label
        if node.children:
            core = np.exp(logs[f][i])
            by_label = {child.label: child.index for child in node.children}
            children = [by_label[member] for member in zip(families[f].children, families[f].places[i], strict=True)]
            shape = [families[c].states for c in families[f].children]
            operands += [(core / core.sum(axis=1, keepdims=True)).reshape(-1, *shape), [node.index, *children]]
    table = np.einsum(*operands, [tree.node_of(v).index for v in tree.variables], optimize="greedy")
    for potential in np.exp(logs[X_LEAVES]):
        table = np.tensordot(potential[:, 0], table, 1)
    table = table / table.sum()
    emissions = np.exp(logs[Y_LEAVES])[..., 0]
    total = sum(np.log(table.sum(axis=tuple(set(range(d)) - {j})) @ emissions[j]) for j in range(d))
    for emission in emissions:
        table = np.tensordot(emission, table, 1)
    return total + JOINT_WEIGHT * np.log(table)


@pytest.mark.parametrize("sites", [tn.Tree.grid((5,)), tn.Tree.chain(4)])
@pytest.mark.parametrize("block", [1, 2, 8])
def test_the_gradient_is_that_of_the_dense_objective(sites, block):
    rng, families = np.random.default_rng(0), families_of(sites, block, 2)
    network, tree = Network(families), kernel_tree(sites, families)
    logs = {f.number: rng.normal(size=(network.members(f.number), f.states, 4 if f.children else 1)) for f in families}
    cores = {f: np.exp(v) / np.exp(v).sum(axis=2, keepdims=True) for f, v in logs.items()}
    gradient = objective_gradient(network, cores, np.exp(logs[X_LEAVES]), np.exp(logs[Y_LEAVES]))
    for f, values in logs.items():
        slope = gradient[f]
        if f > Y_LEAVES:
            slope = cores[f] * (slope - (slope * cores[f]).sum(axis=2, keepdims=True))
        step = 1e-5 * slope / np.linalg.norm(slope) + 1e-6 * rng.normal(size=values.shape)
        ahead, behind = (objective(tree, families, logs | {f: values + sign * step}) for sign in (1, -1))
        assert np.sum(slope * step) == pytest.approx((ahead - behind) / 2, rel=0.02)


def test_blocks_grow_with_the_reach_of_x():
    rng, sites = np.random.default_rng(0), tn.Tree.grid((48,))
    x = rng.normal(size=(48, 8000))
    kernel = np.exp(-(np.subtract.outer(np.arange(48), np.arange(48)) ** 2) / 100)
    assert block_size(sites, x, x + rng.normal(size=x.shape)) == 1
    assert block_size(sites, x, kernel @ x / 3 + rng.normal(size=x.shape)) == 8


def test_a_saturating_response_is_learned_better_than_by_the_sketch():
    """Each y is near the sign of a noisy sum of all x's, so E[y | x] is a tanh."""
    rng, d = np.random.default_rng(0), 12
    x = rng.uniform(-1, 1, (20_000, d))
    y = np.sign(x.sum(axis=1, keepdims=True) + rng.logistic(size=(len(x), 1)) / 1.5) + 0.3 * rng.normal(size=x.shape)
    options = {"tree": tn.Tree.grid((d,)), "symmetries": markov.Symmetry(signs=-1)}
    op = markov.fit_operator(x, y, (-1, 1), **options)
    sketched = markov.fit_operator(x, y, (-1, 1), degree=12, max_rank=12, **options)
    points = np.vstack([rng.uniform(-1, 1, (300, d)), np.zeros(d)])
    exact = np.tanh(0.75 * points.sum(axis=1, keepdims=True))
    error = np.abs(op.mean(points) - exact).mean()
    assert op.choices["method"] == "latent"
    assert error < 0.03
    assert error < np.nanmean(np.abs(sketched.mean(points) - exact)) / 2
    # Far from all the data it is still a distribution, and backward, forward and sampling tell one story.
    np.testing.assert_allclose(op.mean(np.ones(d)), 1, atol=0.05)
    assert op.sample(points[0], 4000).mean() == pytest.approx(exact[0, 0], abs=0.06)
    starts = rng.uniform(-0.6, 1, (4000, d))
    assert op.forward(starts, n_samples=8000).mean().mean() == pytest.approx(
        np.tanh(0.75 * starts.sum(1)).mean(), abs=0.04
    )


def test_a_tree_of_high_degree_is_refused_by_name():
    x = np.random.default_rng(0).uniform(size=(600, 4))
    with pytest.raises(ValueError, match="binarize"):
        markov.fit_operator(x, x[::-1], tree=tn.Tree.from_nested((0, 1, 2, 3)), method="latent", degree=2, max_rank=2)
