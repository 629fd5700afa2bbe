"""No name that the reference documents, or that the first release documented, may disappear."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"

# A module or class, and its names. A name with arguments keeps them, the positional ones (before `*`) in this order.
RELEASED = {
    "treenet": """AccuracyWarning DomainError FormatError SimulationError SizeError Basis Sketch FunctionSum
        Legendre(degree,domain) Fourier(degree,domain) Hermite(degree,*,mean,std) BSpline(size,domain) Discrete(n)
        Mapped(basis,points,levels) TreeTensor(tree,cores,*,log_scale) TreeFunction(tensor,basis) Density(tensor,basis)
        Additive(h) Separable(h) ClusterSketch(*,size,degree,kinds,products) ProductSketch(*,size,neighbours)
        interpolate(func,tree,basis,max_rank,rtol,seed,*,max_evaluations) save(obj,path) load(path,*,max_bytes)
        fit_density(samples,tree,basis,max_rank,weights,sketch,seed,*,domain,executor) register(name)""",
    "treenet:Tree": """balanced chain grid from_nested from_networkx from_samples variables nodes edges root graph
        positions node_of column binarize""",
    "treenet:Node": "index label variables columns children parent edges degree is_leaf",
    "treenet:Edge": "index child parent split inner_columns",
    "treenet:TreeTensor": """random product from_dense inner norm log_norm entries to_dense contract plan apply rename
        orthogonalize singular_values spectra round astype conj cores ranks sizes dtype""",
    "treenet:Mapped": "from_samples",
    "treenet:TreeFunction": "grad integral integrate mean fix round tensor bases tree",
    "treenet:Additive": "project(self,tree,basis)",
    "treenet:Separable": "project(self,tree,basis)",
    "treenet:FunctionSum": "project(self,tree,basis)",
    "treenet:Density": "pdf logpdf sample marginal condition mean cov expect function domain report",
    "treenet.markov": """SDE(drift,diffusion,dim,time_dependent,*,symmetries,shape) Langevin(grad_potential,beta,dim)
        OrnsteinUhlenbeck(A,sigma) GinzburgLandau(shape,lam,beta,*,periodic) Symmetry(permutation,signs)
        simulate(sde,x0,t,dt,seed,*,times,t0,executor) learn_operator(sde,domain,t,dt,n_paths)
        learn_operators(sde,domain,times) fit_operator(x0,xt,domain,*,weights) BackwardEvolution
        learn_evolution(sde,domain,times,dt,n_paths) fit_trajectories(trajectories,lag,basis,*,domain)
        ForwardEvolution Dynamics interlace(sites)""",
    "treenet.markov:MarkovOperator": """backward forward mean sample transition valid estimate_error joint kernel tree
        domain t report choices held_out dynamics""",
    "treenet.markov:Solution": "grad valid to_function",
    "treenet.markov:SampledSolution": "estimate stderr",
    "treenet.markov:ErrorEstimate": "mse mse_stderr rmse rmse_bound scale r2 r2_stderr",
    "treenet.markov:ForwardReport": "method outside_mass mass",
    "treenet.markov:Evolution": "backward forward times operators blur",
    "treenet.markov:BackwardEvolution": "grad",
    "treenet.plotting": "plot_tree plot_singular_values plot_marginal plot_bipartition",
    "treenet.network": """ContractionPlan Edge Node Tree TreeTensor check_size contract_core environments rescaled svd
        sweep""",
    "treenet.functions": """Additive BSpline Basis Density Discrete Fourier FunctionSum Hermite Legendre Mapped
        Separable TreeFunction as_basis as_domains bases_for orthonormal sample_conditional""",
    "treenet.sketching": """Block ClusterSketch FitReport Interpolant InterpolationReport Moments ProductSketch Samples
        Sketch SketchMoments SketchSettings fit_density interpolate sketch_density sketch_moments""",
    "treenet.inputs": """Array Seed as_count as_floats as_number as_points as_positive as_rows as_seed child_seed frozen
        is_series per_variable require_finite""",
    "treenet.runtime": """kernel_decorator load_kernels progress_bar raise_if_cancelled single_threaded thread_count
        thread_map""",
    "treenet.registry": "name_of register type_named",
    "treenet.errors": "AccuracyWarning DomainError FormatError SimulationError SizeError require",
}


def members(owner):
    """The names in a module or class, with the fields that instances of the class get."""
    names = set(dir(owner))
    for cls in getattr(owner, "__mro__", ()):
        names |= set(inspect.get_annotations(cls))
        names |= set(getattr(getattr(cls.__init__, "__code__", None), "co_names", ()))
    return names


@pytest.mark.parametrize("path", RELEASED)
def test_what_was_released_is_kept(path):
    module, _, cls = path.partition(":")
    owner = getattr(importlib.import_module(module), cls) if cls else importlib.import_module(module)
    for entry in RELEASED[path].split():
        name, _, arguments = entry.rstrip(")").partition("(")
        assert name in members(owner) or hasattr(owner, name), name
        if arguments:
            positional, _, keywords = (re.findall(r"\w+", part) for part in arguments.partition("*"))
            parameters = list(inspect.signature(getattr(owner, name)).parameters)
            assert parameters[: len(positional)] == positional and set(keywords) <= set(parameters), name


def missing_names(reference):
    """The names in the tables that do not exist.

    A row starts with a module or with names in the section's module. Its other names are members or arguments of those,
    or else public names of the package or members of them.
    """
    packages = [importlib.import_module(name) for name in ("treenet", "treenet.markov")]
    public = [getattr(package, name) for package in packages for name in package.__all__]
    known = {name for owner in packages + public for name in members(owner)}
    missing, section = [], packages[0]
    for line in reference.splitlines():
        section = packages["markov" in line] if line.startswith("## ") else section
        if not line.startswith("| `"):
            continue
        heads, others = (re.findall(r"`([A-Za-z][\w.]*)[`(]", cell) for cell in line[1:].split("|", 1))
        owners = [resolved(head, section) for head in heads]
        missing += [head for head, owner in zip(heads, owners, strict=True) if owner is None]
        allowed = set().union(*map(members, owners))
        if not any(map(inspect.ismodule, owners)):
            allowed |= known | set(re.findall(r"\w+", line.split("|")[1]))
        missing += [name for name in others if name not in allowed and "." not in name and len(name) > 1]
    return missing


def resolved(name, module):
    try:
        return pkgutil.resolve_name(name if name.startswith("treenet") else f"{module.__name__}.{name}")
    except (ImportError, AttributeError):
        return None


def test_every_name_in_the_reference_exists():
    assert missing_names(REFERENCE.read_text("utf-8")) == []


def test_a_name_that_is_gone_is_noticed():
    rows = (
        "| `Tree`, `Bush(n)` | `chain`, `prune` |\n| `treenet.network` | `sweep`, `Density` |\n| `simulate` | Paths |"
    )
    assert missing_names(rows) == ["Bush", "prune", "Density", "simulate"]
