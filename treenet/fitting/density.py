"""`fit_density`: a density from samples, with whatever is not given chosen by held-out likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from treenet.data.samples import Samples
from treenet.data.shards import Block
from treenet.errors import warn
from treenet.fitting import density_setup as setup
from treenet.fitting.density_setup import Survey, weights_of
from treenet.functions import Density
from treenet.inputs import Array, Seed, as_count, as_seed, child_seed
from treenet.network import Tree
from treenet.runtime import progress_bar, single_threaded
from treenet.sketching.engine import SketchSettings, sketch_density, sketch_moments
from treenet.sketching.moments import inside
from treenet.sketching.report import FitReport
from treenet.training.states import Counts, StateModel, improve, initial_model, to_cells, with_splines

_FEWEST = 40  # rows below which none can be spared for judging
_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_STATES = (3, 6, 12, 24, 48, 64)
_LARGEST_CORE = 2**21
_FEWEST_SPLINES = 4
_LENIENT_FLOOR = 1e-2  # for comparing sketches, so that a few points in negative regions do not decide
_WORTH_DOUBLING = 2e-3  # gain in log likelihood per variable
_NOTABLE_SHARE = 0.01


def fit_density(
    samples: Any,
    tree: Tree | None = None,
    basis: Any = None,
    max_rank: int | None = None,
    weights: Any = None,
    sketch: Any = None,
    seed: Seed = 0,
    *,
    domain: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Density:
    """Estimate the density of ``samples``.

    ``samples`` is an ``(n, d)`` array, memory map, DataFrame or Dask array, or a re-iterable of such chunks. Choices
    are made on a bounded subsample, and the final fit sums over all rows, on ``executor`` if there is one.

    Without ``tree``, it is learned from the dependence between columns. Without ``basis`` (or where an entry of it is
    None), a column gets splines under the map of its marginal, on ``domain`` or else with tails far past the data; a
    column of small non-negative whole numbers is taken to be discrete. ``max_rank`` caps the ranks.

    With a ``basis`` or a ``sketch``, the fit is a hierarchical sketch. With neither, the sketch competes on held-out
    rows with a non-negative tensor that is fitted by maximum likelihood, and the better one is returned.
    """
    cap = None if max_rank is None else as_count(max_rank, "max_rank")
    root, data = as_seed(seed), setup.open_samples(samples, tree, weights, executor)
    given, box = setup.given_bases(basis, domain, data.variables)
    survey = data.total(partial(setup.survey_block, box), "reading", progress)
    setup.require_spread(survey, given, data.variables)
    setup.warn_if_unscaled(survey, given, data.variables)
    if tree is not None and cap is not None and None not in given:
        return sketch_density(
            data, tree, given, sketch=sketch, settings=SketchSettings(max_rank=cap), progress=progress
        )

    with single_threaded():  # so that no choice can depend on the number of threads
        pilot = setup.subsample(data, box, survey, child_seed(root, 0))
        tree = setup.learn_tree(pilot, data.variables, child_seed(root, 1)) if tree is None else tree
        bases = setup.choose_bases(given, box, survey, pilot)
    pilot = inside(bases, pilot)
    settings, model = SketchSettings(max_rank=cap or _RANKS[2]), None
    if len(pilot.rows) >= _FEWEST and len(bases) > 1 and (cap is None or None in given):
        trial = _Trial(tree, bases, *_split(pilot), cap)
        choice = _choose_sketch(trial, sketch)
        settings = choice.settings
        if basis is None and sketch is None:
            with single_threaded():
                model = _choose_states(trial, choice.score, np.random.default_rng(child_seed(root, 2)), progress)
        if model is not None:
            return _finish_states(model, data, box, survey, choice.supported, cap, progress)
    return sketch_density(data, tree, bases, sketch=sketch, settings=settings, progress=progress)


@dataclass(frozen=True)
class _Trial:
    """A subsample split in two, on which candidates are fitted and judged."""

    tree: Tree
    bases: Sequence[Any]
    train: Block
    held: Block
    cap: int | None

    def mean(self, logs: Array) -> float:
        return float(np.average(logs, weights=self.held.weights))


def _split(pilot: Block) -> tuple[Block, Block]:
    """Training and held-out rows, with weights that sum to the effective number of samples."""
    weights = weights_of(pilot)
    pilot = pilot._replace(weights=weights * (weights.sum() / (weights @ weights)))
    held = min(len(weights) // 5, 3000)
    return pilot.where(slice(held, None)), pilot.where(slice(held))


def _up_to(ladder: Sequence[int], most: int) -> list[int]:
    return [*(rung for rung in ladder if rung < most), most]


def _largest_rank(tree: Tree, bases: Sequence[Any]) -> int:
    """The rank at which the largest core is still of a moderate size."""
    room = [
        (math.log(_LARGEST_CORE) - sum(math.log(bases[j].size) for j in node.columns)) / (len(node.children) + 1)
        for node in tree.nodes
    ]
    return max(int(math.exp(min(room))), 1)


class _SketchChoice(NamedTuple):
    settings: SketchSettings
    score: float  # the mean held-out log density over that of the bases' measures
    supported: Array


def _choose_sketch(trial: _Trial, sketch: Any) -> _SketchChoice:
    most = min(trial.cap or _RANKS[-1], max(_largest_rank(trial.tree, trial.bases), 2))
    train, held = trial.train, trial.held.rows
    top = SketchSettings(max_rank=most)
    moments = sketch_moments(
        train.rows, trial.tree, trial.bases, sketch=sketch, settings=top, weights=train.weights, progress=False
    )
    supported = np.array([spectrum.rank(top) for spectrum in moments.spectra])

    def score(settings: SketchSettings) -> float:
        density = moments.density(settings)
        return trial.mean(Density(density.tensor, density.bases, floor=_LENIENT_FLOOR).logpdf(held))

    scores: dict[SketchSettings, float] = {}
    for rank in _up_to(_RANKS, min(most, int(supported.max(initial=1)))):
        scores[replace(top, max_rank=rank)] = score(replace(top, max_rank=rank))
    best = max(scores, key=scores.__getitem__)
    if best.max_rank >= supported.max(initial=1):  # no cap was needed, and all the data may support more
        best, scores[top] = top, scores[best]
    if score(replace(best, threshold=0)) > scores[best]:
        best = replace(best, threshold=0)
    measure = sum(basis.measure.log_weight(column) for basis, column in zip(trial.bases, held.T, strict=True))
    # A signed expansion has holes, which few held-out rows can miss: charge it for one more row in one.
    coupled = supported.max(initial=1) > 1 or any(len(node.columns) > 1 for node in trial.tree.nodes)
    risk = coupled * 10 / len(held)
    return _SketchChoice(best, trial.mean(moments.density(best).logpdf(held) - measure) - risk, supported)


def _choose_states(trial: _Trial, rival: float, rng: np.random.Generator, progress: bool | None) -> StateModel | None:
    """Double the states while that pays, and train the best model on. None if it does not beat the score ``rival``."""
    tree, d = trial.tree, len(trial.bases)
    train, held = to_cells(trial.bases, trial.train.rows), to_cells(trial.bases, trial.held.rows)
    weights = weights_of(trial.train)
    affordable = int(np.clip(math.sqrt(60_000 / d), 24, _STATES[-1]))
    most = min(
        trial.cap or affordable, 2 * _STATES[-1], _largest_rank(tree, with_splines(trial.bases, _FEWEST_SPLINES))
    )
    if most < 2:
        return None
    steps = int(np.clip(len(weights) // 100, 24, 100))
    ladder = _up_to(_STATES, most)
    best: Any = None
    score = -np.inf
    with progress_bar(len(ladder) + 1, "hidden states", progress, "fit") as bar:
        for states in ladder:
            size = int(min(8 + states // 2, 32, 4 + weights.sum() ** 0.4))
            while _largest_rank(tree, bases := with_splines(trial.bases, size)) < states:
                size -= 1  # a node of several variables, or of high degree, has room for fewer splines
            model = improve(initial_model(tree, bases, states, train, weights, rng), train, weights, steps, rng)
            latest = trial.mean(model.log_likelihood(held))
            bar.update()
            if latest < score + _WORTH_DOUBLING * d:
                break
            best, score = model, latest
        # Training for longer helps with many rows and overfits with few.
        longer = improve(best, train, weights, 2 * steps, rng)
        longer_score = trial.mean(longer.log_likelihood(held))
        bar.update()
    if longer_score > score:
        best, score = longer, longer_score
    return best if score > rival else None


def _count_block(model: StateModel, box: Array | None, scale: float, block: Block) -> Counts:
    kept, _ = setup.usable(box, block)
    with single_threaded():
        return model.all_counts(to_cells(model.bases, kept.rows), scale * weights_of(kept))


def _finish_states(
    model: StateModel,
    data: Samples,
    box: Array | None,
    survey: Survey,
    supported: Array,
    cap: int | None,
    progress: bool | None,
) -> Density:
    """Two steps of EM on all the rows."""
    if survey.outside > _NOTABLE_SHARE * (survey.count + survey.outside):
        message = (
            f"{survey.outside} of {survey.count + survey.outside} samples lie outside the domain and were left out"
        )
        warn(message)
    for _ in range(2):
        count = partial(_count_block, model, box, survey.weight / survey.square_weight)
        model = model.updated(data.total(count, "expected counts", progress))
    tensor = model.tensor()
    ranks = np.array(list(tensor.ranks.values()))
    report = FitReport(
        model.tree, ranks, np.where(ranks == cap, np.maximum(supported, ranks), ranks), survey.count, survey.outside
    )
    return Density(tensor, model.bases, report=report, floor=1e-9)
