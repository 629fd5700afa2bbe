import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import opt_einsum
import pytest
from random_trees import DTYPES, assert_close, dense, random_case, random_tensor, random_tree

from treenet.errors import SizeError
from treenet.network import Tree, TreeTensor, contract_core, environments, rescaled, sweep


def dense_contraction(a, b, variables):
    number = {v: i for i, v in enumerate(dict.fromkeys(a.tree.variables + b.tree.variables))}
    left, right, output = ([number[v] for v in labels] for labels in (a.tree.variables, b.tree.variables, variables))
    return np.einsum(dense(a), left, dense(b), right, output)


@pytest.mark.parametrize("seed", range(120))
def test_any_two_trees(seed):
    rng, dtype = np.random.default_rng(seed), DTYPES[seed % 4]
    sizes = dict(zip("abcdefg", rng.integers(1, 4, size=7).tolist(), strict=True))
    first, second = (rng.permutation(list(sizes))[: rng.integers(1, 8)].tolist() for _ in range(2))
    a, b = (random_tensor(rng, random_tree(rng, vs), [sizes[v] for v in vs], dtype) for vs in (first, second))
    free = [v for v in first + second if (v in first) != (v in second)]
    result = a.contract(b)
    if free:
        assert (result.tree.variables, result.dtype) == (tuple(free), dtype)
    assert_close(result, dense_contraction(a, b, free), 1e4 * np.finfo(dtype).eps)


def paired(sites, first, second):
    return (
        ((first + str(sites), second + str(sites)))
        if isinstance(sites, int)
        else tuple(paired(part, first, second) for part in sites)
    )


def test_agreeing_trees_multiply_ranks_once():
    sites = (((0, 1), (2, 3)), ((4, 5), (6, (7, 8))))
    xy, yz = (TreeTensor.random(Tree.from_nested(paired(sites, *names)), 2, 3) for names in ("xy", "yz"))
    f = TreeTensor.random(Tree.from_nested(sites), 2, 2).rename({j: f"y{j}" for j in range(9)})
    for result in (xy.contract(f), f.contract(xy)):
        assert result.tree == f.rename({f"y{j}": f"x{j}" for j in range(9)}).tree
        assert max(result.ranks.values()) == 6
        assert_close(result, dense_contraction(xy, f, result.tree.variables), 1e-12)
    composed = xy.contract(yz)
    assert max(composed.ranks.values()) == 9
    g = f.rename({f"y{j}": f"z{j}" for j in range(9)})
    assert_close(composed.contract(g), dense(xy.contract(yz.contract(g))), 1e-12)


def test_rank_one_operands_add_no_rank_on_any_tree():
    rng = np.random.default_rng(0)
    a = TreeTensor.random(Tree.balanced(200), 2, 3)
    vectors = {int(v): rng.standard_normal(2) for v in rng.permutation(200)[:150]}
    result, expected = a.contract(TreeTensor.product(Tree.chain(vectors), vectors)), a.apply(vectors)
    assert result.ranks == expected.ranks
    assert (result - expected).norm() < 1e-11 * expected.norm()


def test_long_chains_that_share_only_their_ends():
    a = TreeTensor.random(Tree.chain(60), 2, 2)
    b = TreeTensor.random(Tree.chain([0, *range(100, 150), 59]), 2, 2, seed=1)
    result = a.contract(b)
    assert max(core.size for core in result.cores) <= 256
    ends = [t.apply({v: [1.0, 0.5] for v in t.tree.variables if v not in (0, 59)}).to_dense() for t in (a, b)]
    assert result.apply({v: [1.0, 0.5] for v in result.tree.variables}) == pytest.approx(np.sum(ends[0] * ends[1]))


def test_a_plan_prints_its_cost_and_is_reusable():
    a, b, c = (TreeTensor.random(Tree.chain(50), 4, 3, seed) for seed in range(3))
    plan = a.plan(b)
    assert f"{plan.flops:,} flops" in str(plan)
    assert "50 steps of 3 shapes" in str(plan)
    assert plan.flops == pytest.approx(48 * 2 * 2 * 4 * 3**3, rel=0.05)
    assert plan(c, b) == pytest.approx(c.inner(b))
    with pytest.raises(ValueError, match="other trees, sizes or ranks"):
        plan(a + b, c)


def test_a_users_optimizer_plans_each_shape_once():
    class Counting(opt_einsum.paths.PathOptimizer):
        calls = 0

        def __call__(self, inputs, output, sizes, memory_limit=None):
            self.calls += 1
            return opt_einsum.paths.greedy(inputs, output, sizes)

    a, optimizer = TreeTensor.random(Tree.chain(50), 4, 3), Counting()
    for optimize in (optimizer, optimizer, "dp", opt_einsum.BranchBound()):
        assert a.contract(a, optimize=optimize) == pytest.approx(a.norm() ** 2)
    assert 1 <= optimizer.calls <= 3
    with pytest.raises(ValueError, match="greedy"):
        a.contract(a, optimize="fastest")


def test_bad_operands():
    a = TreeTensor.random(Tree.chain(300), 2, 4)
    with pytest.raises(SizeError, match="split the shared variables alike"):
        a.contract(TreeTensor.random(Tree.chain(np.random.default_rng(0).permutation(300)), 2, 4))
    with pytest.raises(ValueError, match="variable 0 has size 2 in one operand, 3"):
        a.contract(TreeTensor.random(Tree.chain(2), 3, 1))


@pytest.mark.parametrize("seed", range(40))
def test_sweep_and_environments(seed):
    rng, a, _, tol = random_case(seed)
    d = len(a.sizes)
    legs = [rng.uniform(0.5, 1, (size, 5) if j == 0 or rng.random() < 0.6 else size) for j, size in enumerate(a.sizes)]
    full = [np.broadcast_to(leg.reshape(len(leg), -1), (len(leg), 5)) for leg in legs]

    def expected(*open_legs):
        operands = (x for j in range(d) if j not in open_legs for x in (full[j], [j, d]))
        return np.einsum(dense(a), range(d), np.ones(5), [d], *operands, [*open_legs, d])

    assert_close(rescaled(*sweep(a, legs.__getitem__)), expected(), 10 * tol)
    for columns in (range(d), [d - 1], []):
        found = environments(a, legs.__getitem__, columns)
        assert list(found) == list(columns)
        for j, pair in found.items():
            vectors = rescaled(*pair).reshape(a.sizes[j], -1)
            assert_close(np.broadcast_to(vectors, full[j].shape), expected(j), 10 * tol)


def test_each_point_has_its_own_scale():
    a = TreeTensor.product(Tree.balanced(600), np.ones((600, 1)))
    values, log_scale = sweep(a, lambda column: np.array([[100.0, 0.01, 1.0, 0.0]]))
    assert np.log(values[:3]) + log_scale[:3] == pytest.approx(600 * np.log([100, 0.01, 1]))
    assert values[3] == 0


def test_contract_core_in_blocks():
    rng = np.random.default_rng(0)
    core, u, v, w = (rng.standard_normal(shape) for shape in [(7, 9, 8, 6, 5), (7, 1000), 8, (5, 1000)])
    assert_close(contract_core(core, [u, None, v, None, w]), np.einsum("abcde,an,c,en->bdn", core, u, v, w), 1e-13)
    assert contract_core(core, [u[:, :0], None, v, None, w[:, :0]]).shape == (9, 6, 0)


def test_an_optimizer_with_a_pool_of_workers_and_a_pickled_plan():
    a = TreeTensor.random(Tree.balanced(4), 3, 2)
    with ThreadPoolExecutor(1) as pool:
        plan = a.plan(a, optimize=opt_einsum.RandomGreedy(max_repeats=4, parallel=pool))
    assert pickle.loads(pickle.dumps(plan))(a, a) == pytest.approx((dense(a) ** 2).sum())
