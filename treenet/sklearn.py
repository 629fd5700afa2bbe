"""`fit_function` and `fit_density` as scikit-learn estimators. They need the ``sklearn`` extra."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.data import Block, as_samples
from treenet.errors import require
from treenet.fitting import fit_density, fit_function
from treenet.fitting.regression.problem import without_copies
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_seed
from treenet.network import Tree

require("sklearn", "sklearn", "treenet.sklearn")

from sklearn.base import BaseEstimator, DensityMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["TreeDensity", "TreeRegressor"]


@dataclass(kw_only=True, eq=False, repr=False)
class _Estimator(BaseEstimator):
    """The settings that both fits take."""

    tree: Tree | None = None
    basis: Any = None
    max_rank: int | None = None
    domain: Any = None
    random_state: Any = None

    def _settings(self, sample_weight: Any) -> dict[str, Any]:
        return {
            "tree": self.tree,
            "basis": self.basis,
            "max_rank": self.max_rank,
            "domain": self.domain,
            "weights": None if sample_weight is None else np.asarray(sample_weight),
            "seed": _as_seed(self.random_state, DEFAULT_SEED),
            "progress": False,
        }

    def _named(self, rows: Array) -> Any:
        """The rows under the names of their columns, so that settings and results can use those."""
        names = getattr(self, "feature_names_in_", None)
        if names is None or (isinstance(self.tree, Tree) and set(self.tree.variables) != set(names)):
            return rows
        return dict(zip(names, rows.T, strict=True))

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._named(validate_data(self, X, reset=False, dtype=np.float64))


def _as_seed(random_state: Any, default: Seed) -> Seed:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return default if random_state is None else random_state


def _in_fixed_order(rows: Array, sample_weight: Any) -> Block:
    """The rows shuffled in a way that depends neither on their order, nor on whether weights stand for copies."""
    data = as_samples(rows, weights=None if sample_weight is None else np.asarray(sample_weight))
    block = without_copies(data.subsample(len(rows), as_seed(0)), rows.shape[1] - 1)
    return block.where(np.lexsort(block.rows.T)[np.random.default_rng(0).permutation(len(block.rows))])


@dataclass(kw_only=True, eq=False, repr=False)
class TreeRegressor(RegressorMixin, _Estimator):
    """Least-squares regression by `fit_function`, which describes the settings and chooses those left at None.

    With ``random_state=None``, the same data give the same fit. ``function_`` is the fitted `TreeFunction`, and
    ``feature_importances_`` are its total Sobol indices. As is usual in scikit-learn, the order of the rows does not
    matter; for a time series, call `fit_function`, which holds out runs of rows.
    """

    effort: float = 1.0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> TreeRegressor:
        rows, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        table = _in_fixed_order(np.column_stack([rows, y]), sample_weight)
        self.function_ = fit_function(
            self._named(table.rows[:, :-1]), table.rows[:, -1], effort=self.effort, **self._settings(table.weights)
        )
        return self

    def predict(self, X: Any) -> Array:
        rows = self._new_rows(X)
        return self.function_(rows)

    @property
    def feature_importances_(self) -> Array:
        check_is_fitted(self)
        total, variables = self.function_.sobol().total, self.function_.tree.variables
        return total[_positions(self, variables)]


class TreeDensity(DensityMixin, _Estimator):
    """Density estimation by `fit_density`, which describes the settings and chooses those left at None.

    With ``random_state=None``, the same data give the same fit. ``density_`` is the fitted `Density`.
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> TreeDensity:
        rows = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        self.density_ = fit_density(self._named(rows), **self._settings(sample_weight))
        return self

    def score_samples(self, X: Any) -> Array:
        """The log density of each row."""
        rows = self._new_rows(X)
        return self.density_.logpdf(rows)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density of the rows."""
        return float(np.mean(self.score_samples(X)))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Array:
        """``(n_samples, n_features)`` draws. They are new in every call, unless ``random_state`` is given."""
        check_is_fitted(self)
        draws = self.density_.sample(n_samples, _as_seed(random_state, None))
        return draws[:, _positions(self, self.density_.tree.variables)]


def _positions(estimator: _Estimator, variables: tuple[Any, ...]) -> list[int]:
    """Where each feature is among a model's variables, which a given tree may have in another order."""
    names = getattr(estimator, "feature_names_in_", ())
    return [variables.index(name) for name in names] if set(names) == set(variables) else list(range(len(variables)))
