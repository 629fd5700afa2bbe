import numpy as np
import pytest

import treenet as tn
from treenet import defaults, markov
from treenet.data import Block, Samples
from treenet.markov.learning import latent
from treenet.markov.learning.groups import Group
from treenet.markov.learning.latent_tree import block_size, kernel_tree
from treenet.markov.operators.conditional import Conditional
from treenet.training import ConditionalObjective, LatentTree


def dense_gain(model, tables, cells):
    """What training gains on one pair, from the table over the states of all leaves."""
    d, tree, operands = len(cells) // 2, model.tree, []
    likelihoods = [
        own @ bumps.table[c] for own, bumps, c in zip(model.columns(tables), model.bumps, cells, strict=True)
    ]
    for node, table in model.tables(tables)[: -2 * d]:
        operands += [table.reshape(-1, 2, 2), [node.index, *(child.index for child in node.children)]]
    table = np.einsum(*operands, [tree.node_of(v).index for v in tree.variables], optimize="greedy")
    for potential in likelihoods[:d]:
        table = np.tensordot(potential, table, 1)
    table = table / table.sum()
    total = sum(np.log(table.sum(axis=tuple(set(range(d)) - {j})) @ likelihoods[d + j]) for j in range(d))
    for emission in likelihoods[d:]:
        table = np.tensordot(emission, table, 1)
    return total + defaults.latent.JOINT_WEIGHT * np.log(table)


@pytest.mark.parametrize("sites", [tn.Tree.grid((5,)), tn.Tree.chain(4), tn.Tree.from_nested((0, 1, 2, 3))])
@pytest.mark.parametrize(("block", "mirrored"), [(1, False), (2, True), (8, False)])
def test_the_gradient_is_that_of_the_dense_objective(sites, block, mirrored):
    rng, d, tree = np.random.default_rng(0), len(sites.variables), kernel_tree(sites, block)
    ranks = [2 if node.children else None for node in tree.nodes[:-1]]
    model = LatentTree(tree, [tn.BSpline(5)] * 2 * d, [2] * 2 * d, [*ranks, 1])
    objective = ConditionalObjective(model, rng.normal(size=model.size), Group(d).draw, mirrored=mirrored)
    cells, start = model.read(Block(rng.uniform(-1, 1, (1, 2 * d)), None, 0)).rows, objective.first_parameters()
    slopes = objective.gradient(start, cells, np.arange(1), rng)
    for k, slope in enumerate(slopes):
        step = 0.02 * slope / np.linalg.norm(slope) + 1e-3 * rng.normal(size=slope.shape)
        moved = ([values + sign * step if i == k else values for i, values in enumerate(start)] for sign in (1, -1))
        ahead, behind = (dense_gain(model, objective.tables(own).astype(float), cells[0]) for own in moved)
        assert slope @ step == pytest.approx((behind - ahead) / 2, rel=0.02)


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
    op = markov.fit_operator(x, y, (-1, 1), method="latent", **options)
    sketched = markov.fit_operator(x, y, (-1, 1), degree=12, max_rank=12, **options)
    points = np.vstack([rng.uniform(-1, 1, (300, d)), np.zeros(d)])
    exact = np.tanh(0.75 * points.sum(axis=1, keepdims=True))
    error = np.abs(op.mean(points) - exact).mean()
    assert error < 0.03
    assert error < np.nanmean(np.abs(sketched.mean(points) - exact)) / 2
    # Far from all the data it is still a distribution, and backward, forward and sampling tell one story.
    np.testing.assert_allclose(op.mean(np.ones(d)), 1, atol=0.05)
    assert op.sample(points[0], 4000).mean() == pytest.approx(exact[0, 0], abs=0.06)
    starts = rng.uniform(-0.6, 1, (4000, d))
    assert op.forward(starts, n_samples=8000).mean().mean() == pytest.approx(
        np.tanh(0.75 * starts.sum(1)).mean(), abs=0.04
    )


def trained(x, y, basis, sites, race=None):
    """A kernel that is judged by its means on the pairs themselves."""
    plan = latent.KernelPlan(sites, [basis] * 2 * x.shape[1], Group(x.shape[1]))

    def loss(density):
        return np.mean((Conditional(density, sites).means(x[:500]) - y[:500]) ** 2)

    seed = np.random.SeedSequence(0)
    density, report = latent.train_kernel(Samples(np.hstack([x, y])), len(x), plan, loss, seed, race=race)
    return Conditional(density, sites), report


@pytest.mark.parametrize(
    "basis",
    [tn.Legendre(6, (-2, 2)), tn.Fourier(3, (-2, 2)), tn.Mapped(tn.Legendre(4), (-2, 0, 2), (0, 0.4, 1))],
    ids=["polynomials", "angles", "mapped"],
)
def test_transitions_between_sharp_wells_are_nowhere_negative(basis):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (3000, 2))
    up = rng.random(x.shape) < 0.5 + 0.45 * np.sin(np.pi * x / 2)
    model, report = trained(x, 2 * up - 1 + 0.05 * rng.normal(size=x.shape), basis, tn.Tree.chain(2))
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 161)] * 2), axis=-1).reshape(-1, 2)
    for point in np.array([[-2, 2], [1, -1], [0.3, 1.99]]):
        values = model.density_at(point).function(grid)
        assert values.min() >= 0
        assert values[grid[:, 0] > 0].sum() / values.sum() == pytest.approx(
            0.5 + 0.45 * np.sin(np.pi * point[0] / 2), abs=0.12
        )
    assert min(report.losses) < report.losses[0]


def test_discrete_variables_on_a_tree_of_high_degree():
    rng, chances = np.random.default_rng(0), np.array([[0.1, 0.8, 0.1], [0.0, 0.2, 0.8], [0.7, 0.0, 0.3]])
    x = rng.integers(3, size=(4000, 4))
    y = (rng.random((*x.shape, 1)) > chances.cumsum(axis=1)[x]).sum(axis=2)
    model, _ = trained(x * 1.0, y * 1.0, tn.Discrete(3), tn.Tree.from_nested((0, 1, 2, 3)))
    assert np.abs(model.means(x[:200] * 1.0) - (chances @ np.arange(3))[x[:200]]).mean() < 0.05


def test_a_kernel_that_cannot_catch_its_rival_is_abandoned():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 2000, 2))
    whole, cut = (trained(x, y, tn.Legendre(3), tn.Tree.chain(2), race)[1] for race in (None, (1 / 3, 0)))
    assert cut.stop_reason == "abandoned"
    assert cut.rows < whole.rows / 2


def test_more_pairs_give_a_larger_and_better_kernel_on_many_sites():
    rng, d = np.random.default_rng(0), 40
    x = rng.uniform(-1, 1, (12_000, d))
    exact = np.tanh(1.5 * x)
    y = np.sign(exact - rng.uniform(-1, 1, x.shape)) + 0.2 * rng.normal(size=x.shape)
    few, many = (trained(x[:n], y[:n], tn.Legendre(4, (-2, 2)), tn.Tree.grid((d,)))[0] for n in (1000, len(x)))
    errors = [np.abs(model.means(x[-300:]) - exact[-300:]).mean() for model in (few, many)]
    assert errors[1] < min(0.04, 0.7 * errors[0])
    assert many.ranks[1].max() > few.ranks[1].max()
