import numpy as np
import pandas as pd
import pytest

import treenet as tn

TREE = tn.Tree.balanced(["u", "a", "m"])
TENSOR = tn.TreeTensor.random(TREE, 3, 2)
FUNCTION = tn.TreeFunction(TENSOR, tn.Legendre(2))
FRAME = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (6, 3)), columns=["m", "u", "a"])


def test_a_row_of_a_frame_is_matched_by_name():
    row, point = FRAME.iloc[2], FRAME[["u", "a", "m"]].to_numpy()[2]
    assert FUNCTION(row) == FUNCTION(point)
    np.testing.assert_array_equal(FUNCTION.grad(row), FUNCTION.grad(point))
    assert TENSOR.entries(pd.Series({"m": 2, "u": 0, "a": 1})) == pytest.approx(TENSOR.to_dense()[0, 1, 2])
    assert tn.Additive({"a": np.sin})(row) == np.sin(row["a"])
    with pytest.raises(ValueError, match="no column named 'u'"):
        FUNCTION(row.rename({"u": "v"}))


def test_with_one_variable_a_series_is_a_row_or_a_column():
    f = FUNCTION.integrate(["u", "m"])
    expected = f(FRAME["a"].to_numpy())
    np.testing.assert_array_equal(f(FRAME["a"]), expected)
    assert f(FRAME.iloc[2]) == pytest.approx(expected[2])


def test_values_for_each_variable_are_matched_by_name():
    assert tn.TreeTensor.random(TREE, pd.Series({"m": 5, "a": 4, "u": 3}), 2).sizes == (3, 4, 5)
    product = tn.TreeTensor.product(TREE, FRAME).to_dense()
    np.testing.assert_allclose(product, np.einsum("i,j,k", FRAME["u"], FRAME["a"], FRAME["m"]))
    with pytest.raises(TypeError, match="sizes must be"):
        tn.TreeTensor.random(TREE, {3, 4, 5}, 2)


@pytest.mark.parametrize("use", [FUNCTION, tn.fit_density, tn.Tree.from_samples])
def test_missing_values_and_text_in_a_frame_are_located(use):
    nullable = FRAME.astype("Float64")
    nullable.loc[3, "u"] = pd.NA
    with pytest.raises(ValueError, match="row 3, column 'u'"):
        use(nullable)
    with pytest.raises(TypeError, match="column 'a'"):
        use(FRAME.assign(a="text"))


@pytest.mark.parametrize("c", [np.uint8(200), np.int8(-128), np.float32(3)])
def test_numpy_scalars_count_at_their_value(c):
    x, number = FRAME.to_numpy(), float(c)
    np.testing.assert_allclose((TENSOR - c).to_dense(), TENSOR.to_dense() - number, rtol=1e-12)
    for f in (FUNCTION, tn.Additive(np.sin)):
        np.testing.assert_allclose((f - c)(x), f(x) - number, rtol=1e-12)
        np.testing.assert_allclose(((f + c) * c * c / c)(x), (f(x) + number) * number, rtol=1e-12)


@pytest.mark.parametrize("kind", [tn.Additive, tn.Separable])
def test_projection_needs_a_tree(kind):
    with pytest.raises(TypeError, match="tree must be a Tree"):
        kind(np.sin).project(3, tn.Legendre(2))
