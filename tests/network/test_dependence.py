import numpy as np
import pytest

from treenet.errors import AccuracyWarning
from treenet.network import Tree

STEPS = {
    "weak": lambda x, noise: 0.2 * x + noise,
    "strong": lambda x, noise: 0.995 * x + 0.1 * noise,
    "even": lambda x, noise: 0.9 * np.abs(x) - 0.45 + 0.3 * noise,
    "periodic": lambda x, noise: (2 * x + 0.5 * noise) % (2 * np.pi),
    "discrete": lambda x, noise: np.sign(x + noise),
}


def markov_chain(step, n, d, rng):
    columns = [rng.standard_normal(n)]
    for _ in range(d):
        columns.append(step(columns[-1], rng.standard_normal(n)))
    return np.transpose(columns[1:])


def order_of(tree):
    order = [node.variables[0] for node in tree.nodes]
    return min(order, order[::-1])


@pytest.mark.parametrize("kind", STEPS)
def test_a_shuffled_chain_is_found(kind):
    rng = np.random.default_rng(0)
    shuffle = rng.permutation(20)
    samples = np.exp(3 * markov_chain(STEPS[kind], 4000, 20, rng))[:, shuffle] * 10.0 ** rng.integers(-6, 6, 20)
    order = np.argsort(shuffle).tolist()
    assert Tree.from_samples(samples) in (Tree.chain(order), Tree.chain(order[::-1]))


def test_a_branching_tree_is_found_with_small_cores():
    rng = np.random.default_rng(1)
    parents = [None, *(int(rng.integers(j // 3 + 1)) for j in range(29))]
    samples = rng.standard_normal((5000, 30))
    for j in range(1, 30):
        samples[:, j] += 0.8 * samples[:, parents[j]]
    tree, truth = Tree.from_samples(samples), Tree(parents, [[j] for j in range(30)])
    assert {frozenset(edge.split) for edge in truth.edges} <= {frozenset(edge.split) for edge in tree.edges}
    assert max(len(node.variables) + node.degree for node in tree.nodes) == 3


@pytest.mark.parametrize("shared", [0, 0.7])
def test_groups_with_a_hidden_cause_become_subtrees(shared):
    rng = np.random.default_rng(5)
    group = rng.permutation(16) // 4
    causes = rng.standard_normal((4000, 7))
    samples = causes[:, group] + shared * (causes[:, 4 + group // 2] + causes[:, [6]]) + rng.standard_normal((4000, 16))
    sides = {side for edge in Tree.from_samples(samples).edges for side in edge.split}
    assert all(frozenset(np.flatnonzero(group == k).tolist()) in sides for k in range(4))


def test_many_columns():
    samples = markov_chain(lambda x, noise: 0.7 * x + noise, 500, 450, np.random.default_rng(2))
    assert Tree.from_samples(samples) == Tree.chain(450)


def test_weights_select_the_dependence():
    rng = np.random.default_rng(3)
    chain = markov_chain(lambda x, noise: 0.7 * x + noise, 4000, 4, rng)
    samples = np.vstack([chain[:1000], chain[1000:, [0, 2, 1, 3]]])
    assert order_of(Tree.from_samples(samples)) == [0, 2, 1, 3]
    assert order_of(Tree.from_samples(samples, weights=np.where(np.arange(4000) < 1000, 1, 0.01))) == [0, 1, 2, 3]


def test_data_as_people_bring_it():
    pandas = pytest.importorskip("pandas")
    samples = np.random.default_rng(4).integers(100, size=(50, 4))
    samples[:, 3] = samples[:, 0]
    tree = Tree.from_samples(samples)
    assert tree == Tree.from_samples(samples.tolist()) == Tree.from_samples(np.asfortranarray(samples, np.float32))
    named = Tree.from_samples(pandas.DataFrame(samples, columns=list("wzyx")))
    assert (named.variables, named.parents) == (tuple("wzyx"), tree.parents)
    assert Tree.from_samples(samples[:, 0]) == Tree.chain(1)
    assert Tree.from_samples([[0, 1], [1, 0]]) == Tree.chain(2)


def test_bad_samples():
    with pytest.raises(ValueError, match="nan at row 1, column 0"):
        Tree.from_samples([[0, 1], [np.nan, 2]])
    with pytest.raises(ValueError, match="at least 2 rows"):
        Tree.from_samples(np.empty((0, 3)))
    with pytest.raises(ValueError, match="weights"):
        Tree.from_samples(np.eye(3), weights=[1, -1, 1])
    with pytest.warns(AccuracyWarning, match=r"constant in the columns \[1\]"):
        Tree.from_samples([[0, 1, 5], [1, 1, 2], [2, 1, 3]])
