"""The committed files of format version 1, and the values that every release must read from them.

`python tests/saved_files.py` writes the files that are missing. A released file is never rewritten.
"""

import json
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

import treenet as tn
from treenet import markov
from treenet.functions import Mapped
from treenet.markov.analysis.exit_solution import ExitReport
from treenet.markov.analysis.slow_basis import Expansion
from treenet.markov.analysis.spectra import Eigenfunctions
from treenet.markov.learning.jumps import Softmax
from treenet.markov.operators.quality import Quality
from treenet.markov.operators.shifted import Shifted
from treenet.markov.operators.smoothing import WARP_NODES
from treenet.markov.operators.survival import Survival
from treenet.training import maps

DIRECTORY = Path(__file__).parent / "saved_v1"
LATER = Path(__file__).parent / "saved_later"  # types that the first release did not have
POINTS = np.array([[0.1, 0.7, 0.4, 0.9, 0.3, 2], [0.8, 0.2, 0.6, 0.1, 0.5, 0], [0.5, 0.5, 0.9, 0.3, 0.7, 1]])
STATES = POINTS[:, :2]


def path_of(name):
    return (DIRECTORY if (DIRECTORY / f"{name}.npz").exists() else LATER) / f"{name}.npz"


def tree():
    held = [["a"], [], [7, ("x", 0)], [2.5], [frozenset({1})], ["n"]]
    return tn.Tree([4, 4, 4, 5, 5, None], held, labels=["p", 1, (2,), 3.5, "hub", "root"])


def tensor():
    real = tn.TreeTensor.random(tree(), 2, 2, seed=0)
    return tn.TreeTensor(tree(), [(1 + 0.5j) * core for core in real.cores], log_scale=1.5)


def bases():
    column = np.random.default_rng(0).exponential(size=500)
    mapped = Mapped.from_samples(tn.Legendre(3), column, domain=(0, 12))
    hermite, spline = tn.Hermite(3, mean=0.5, std=2.0), tn.BSpline(5, (0, 1))
    return [tn.Legendre(3, (0, 1)), tn.Fourier(1, (0, 2)), hermite, spline, mapped, tn.Discrete(3)]


def function():
    return tn.TreeFunction(tn.TreeTensor.random(tree(), [b.size for b in bases()], 2, seed=1), bases())


def combination():
    """Arithmetic across unlike bases, which gives derived bases."""
    line = tn.Tree.chain(1)
    a, b = (tn.TreeTensor.product(line, [vector]) for vector in ([1.0, 0.5, -0.3], [0.2, 1.0, 0.7]))
    f, g = tn.TreeFunction(a, tn.Legendre(2, (0, 1))), tn.TreeFunction(b, tn.Fourier(1, (0, 1)))
    return f * g + f


def density():
    rng = np.random.default_rng(2)
    samples = np.column_stack([rng.beta(2, 3, (2000, 5)), rng.integers(3, size=2000)])
    samples[:, 1] = (samples[:, 0] + samples[:, 1]) / 2
    return tn.fit_density(samples, tree=tn.Tree.balanced(6), basis=bases(), max_rank=2)


def interpolant():
    return tn.interpolate(lambda x: np.exp(x.sum(axis=1)), tn.Tree.chain(2), tn.Legendre(8, (0, 1)), rtol=1e-6)


def linear():
    return markov.OrnsteinUhlenbeck([[1.0, -0.5], [0.0, 2.0]], [1.0, 1.5])


def operator():
    sde = markov.GinzburgLandau((2,), 0.3, 1.0)
    return markov.learn_operator(sde, (-2, 2), 0.5, 0.01, n_paths=3000, degree=5, max_rank=4)


def latent_operator():
    """An operator with a kernel apart from its joint density, and with held-out pairs."""
    x0 = np.random.default_rng(3).uniform(-2, 2, (2000, 2))
    xt = markov.simulate(linear(), x0, 0.5, 0.01)
    return markov.fit_operator(x0, xt, (-2, 2), method="latent", degree=5, max_rank=4)


def evolution():
    return markov.learn_evolution(linear(), (-2, 2), [0, 1, 2], dt=0.01, n_paths=5000, degree=8, max_rank=4)


def table_density():
    return tn.fit_density(np.maximum(np.random.default_rng(0).standard_normal((400, 2)).cumsum(axis=1), 0))


def fitted_function():
    rng = np.random.default_rng(4)
    x = {"size": rng.exponential(size=200), "colour": rng.choice(["red", "green", "blue"], 200)}
    return tn.fit_function(x, np.sqrt(x["size"]) + (x["colour"] == "red") + 0.05 * rng.standard_normal(200))


def in_a_row(*steps):
    """The stack of two inputs in which each map reads the values of the one before."""
    ends = np.cumsum([0, 2, *(step.n_outputs for step in steps)])
    rows = [np.arange(a, b) for a, b in pairwise(ends)]
    return maps.Stack(2, steps, tuple(rows[:-1]), rows[-1])


def with_law(law, states=1, survival=None, **more):
    """An operator that answers by ``law``, beside the smallest of joint densities."""
    sites, basis, box = tn.Tree.chain(2), tn.Legendre(2, (-4, 4)), [[-4, 4]] * 2
    joint = tn.Density(tn.TreeTensor.product(markov.interlace(sites), [[1.0, 0.1, 0.0]] * 4), basis)
    model = Shifted(sites, basis, basis, law, states, [[1, 0.3], [0.3, 1]], [[0.3, 0.5]] * 2, box, **more)
    quality = Quality(error=0.1, error_stderr=0.01, r2=0.8, linear_r2=0.7)
    return markov.MarkovOperator(
        joint, sites, t=0.5, uniform_start=True, model=model, quality=quality, survival=survival
    )


def one_gaussian():
    """From a centre to the weight, the centre and the widths of one state."""
    return maps.Affine(np.eye(5, 2, -1), [1, 0, 0, 0.3, 0.5])


def shifted_operator():
    rng, box = np.random.default_rng(5), np.array([[-4.0, 4.0]] * 2)
    field = maps.trace(lambda z: [np.sin(z[1]) - z[0], z[2] - z[0] * z[1]], 3)
    flow = maps.Flow(field, [[0, 0, 0.25], [0.25, 0.125, 0.25]], box)
    start = maps.Perceptron.random((1, 3, 1), [maps.stencil((2,), False, 1)] * 3, box, rng)
    perceptron = replace(start, parameters=0.3 * rng.standard_normal(start.parameters.shape))
    return with_law(in_a_row(flow, perceptron, one_gaussian()))


def copula_operator():
    scores = maps.Lookup([[-4, 0, 4], [-4, 0.5, 4]], [-2, 0, 2])
    return with_law(in_a_row(scores, one_gaussian()), warps=[3 * np.tanh(WARP_NODES / 4)] * 2)


def jump_operator():
    scores = maps.Affine([[1, -1], [-2, 0.5]], [0, 0.2])
    states = maps.Affine(np.eye(10, 2), [0, 0, -1, -1, 1, 0.5, 0.3, 0.4, 0.5, 0.3])
    return with_law(in_a_row(scores, Softmax(2), states), states=2)


def bowl():
    tensor = tn.TreeTensor.product(tn.Tree.chain(2), [[1.0, 0.1, -0.2], [0.8, -0.1, 0.1]])
    return tn.TreeFunction(tensor, tn.Legendre(2, (-4, 4)))


def killed_operator():
    """The second of the states that are read lies outside its region."""
    depth = maps.trace(lambda x: [0.6 - x[0] ** 2 - 0.1 * x[1] ** 2], 2)
    return with_law(in_a_row(one_gaussian()), survival=Survival(0.7, 1.0, bowl(), depth))


def eigenfunctions(coefficients):
    return Eigenfunctions((0, 1), in_a_row(Expansion((tn.Legendre(2, (0, 1)), tn.Fourier(1, (0, 1))))), coefficients)


def spectrum():
    modes = np.random.default_rng(6).standard_normal((7, 2)) @ [[1, 1], [1j, -1j]]
    return markov.Spectrum([0.8 + 0.1j, 0.8 - 0.1j], eigenfunctions(modes), 0.5, [0.02, 0.02])


def metastable_sets():
    coordinates = eigenfunctions(np.vstack([[0.5, 0.5], np.outer(np.linspace(-0.1, 0.1, 6), [1, -1])]))
    return markov.MetastableSets(coordinates, STATES[:2], [0.6, 0.4], [0.02] * 2, [[0, 9], [6, 0]], [[0, 2], [1, 0]])


def exit_solution():
    return markov.ExitSolution(bowl(), (0.0, 1.0), ExitReport(0.05, 0.08, 0.3, 1000, 2, 800.0))


def read_tree(tree):
    layout = [(node.label, node.variables, node.parent and node.parent.label) for node in tree.nodes]
    return {"variables": repr(tree.variables), "nodes": repr(layout)}


def read_tensor(tensor):
    return {"real": tensor.to_dense().real, "imaginary": tensor.to_dense().imag}


def read_function(f):
    x = POINTS[:, : len(f.tree.variables)]
    return {"values": f(x), "gradients": f.grad(x)}


def read_density(p):
    x = POINTS[:, : len(p.tree.variables)]
    return {"expansion": p.function(x), "logpdf": p.logpdf(x), "mean": p.mean()}


def read_operator(op):
    return {"u": op.backward(tn.Additive(np.cos))(STATES), "mean": op.mean(STATES), "joint mean": op.joint.mean()}


def read_evolution(ev):
    return {"times": ev.times, "u": [ev.backward(tn.Additive(np.cos))(STATES, t) for t in ev.times]}


def read_symmetry(g):
    return {"images": g(STATES)}


def read_fitted_function(f):
    return {"values": f({"size": [0.2, 1.0, 2.5], "colour": ["red", "blue", "green"]}), "error": f.report.error}


def read_spectrum(s):
    values = s.eigenfunctions(STATES)
    return {"timescales": s.timescales, "stderr": s.timescales_stderr, "real": values.real, "imaginary": values.imag}


def read_sets(sets):
    return {"memberships": sets.memberships(STATES), "populations": sets.populations, "times": sets.passage_times}


def read_exit_solution(u):
    return {"values": u(STATES), "gradients": u.grad(STATES), "rmse": u.report.rmse}


FILES = {
    "tree": (tree, read_tree),
    "grid": (lambda: tn.Tree.grid((2, 3)), lambda grid: read_tree(grid) | {"positions": grid.positions}),
    "tensor": (tensor, read_tensor),
    "function": (function, read_function),
    "combination": (combination, read_function),
    "interpolant": (interpolant, read_function),
    "density": (density, read_density),
    "table_density": (table_density, read_density),
    "expansion": (lambda: density().function, read_function),
    "operator": (operator, read_operator),
    "latent_operator": (latent_operator, read_operator),
    "forward_density": (lambda: operator().forward(tn.Separable(lambda x: (2 + x) / 8 * (abs(x) <= 2))), read_density),
    "evolution": (evolution, read_evolution),
    "symmetry": (lambda: markov.Symmetry([1, 0], [1, -1]), read_symmetry),
    "fitted_function": (fitted_function, read_fitted_function),
    "shifted_operator": (shifted_operator, read_operator),
    "copula_operator": (copula_operator, read_operator),
    "jump_operator": (jump_operator, read_operator),
    "killed_operator": (killed_operator, read_operator),
    "spectrum": (spectrum, read_spectrum),
    "metastable_sets": (metastable_sets, read_sets),
    "exit_solution": (exit_solution, read_exit_solution),
}

if __name__ == "__main__":
    LATER.mkdir(exist_ok=True)
    for name, (make, read) in FILES.items():
        if not path_of(name).exists():
            obj = make()
            values = {key: np.asarray(value).tolist() for key, value in read(obj).items()}
            path_of(name).with_suffix(".json").write_text(json.dumps(values, allow_nan=False) + "\n")
            tn.save(obj, path_of(name))
            print(f"wrote {name}")
