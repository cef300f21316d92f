import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import random_data

import spl1

Figure = pytest.importorskip("matplotlib.figure").Figure
X, Y = random_data(np.random.default_rng(0))


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


def test_the_largest_coefficients_are_drawn_and_named(ax):
    path, names = spl1.path(X, Y, 6), [f"$^{k}_$" for k in range(12)]  # bad as mathematics
    spl1.plot.coefficients(path, names, top=4, ax=ax)
    coefs = path.coefs.toarray()
    largest = np.argsort(-np.abs(coefs).max(axis=0))[:4]
    assert [text.get_text() for text in ax.texts] == [names[k] for k in largest]
    assert_array_equal([line.get_ydata() for line in ax.lines], coefs.T[largest])
    assert len(ax.collections[0].get_segments()) == coefs.any(axis=0).sum() - 4
    heights = np.array([text.xyann[1] for text in ax.texts])
    assert np.diff(heights[np.argsort(coefs[-1, largest])]).min() > 0.039


def test_a_multinomial_path_names_the_class(ax):
    path = spl1.path(X, np.array(list("abc"))[np.arange(60) % 3], [0.02], loss="multinomial")
    row, column = divmod(np.abs(path[0].coef).argmax(), 12)
    spl1.plot.coefficients(path, top=1, ax=ax)
    assert ax.texts[0].get_text() == f"{column} ({'abc'[row]})"


@pytest.mark.parametrize(("form", "loss"), [(np.asarray, "squared"), (sp.csr_array, "logistic")])
def test_many_targets_are_named_by_number_or_drawn_one_at_a_time(ax, form, loss):
    path = spl1.path(X, form(np.column_stack([Y > 1, Y < -1, Y > 0])), 3, loss=loss)
    coefs = path.coefs.toarray().reshape(3, 3, 12)
    target, column = divmod(np.abs(coefs).max(axis=0).argmax(), 12)
    spl1.plot.coefficients(path, top=1, ax=ax)
    assert ax.texts[0].get_text() == f"{column} ({target})"
    column = np.abs(coefs[:, 1]).max(axis=0).argmax()
    spl1.plot.coefficients(path, top=1, target=1, ax=ax)
    assert ax.texts[1].get_text() == str(column)
    assert_array_equal(ax.lines[1].get_ydata(), coefs[:, 1, column])
    with pytest.raises(ValueError, match="no class or target 3"):
        spl1.plot.coefficients(path, target=3, ax=ax)


def test_each_targets_alpha_is_marked(ax):
    y = np.column_stack([Y, Y[::-1], Y])
    model = spl1.LassoCV(alphas=4, cv=2, alpha_per_target=True).fit(X, y)
    bars = spl1.plot.cross_validation(model, ax=ax).collections[-1].get_segments()
    assert {top[0]: top[1] for _, top in bars} == {model.alpha_[0]: 0.25, model.alpha_[1]: 0.125}


def test_an_empty_path_is_an_empty_picture(ax):
    assert not spl1.plot.coefficients(spl1.path(X, Y, [100, 50]), ax=ax).texts


def test_the_cross_validation_curve(ax):
    model = spl1.ElasticNetCV(l1_ratio=[0.5, 1], alphas=3, cv=2).fit(X, Y)
    *curves, chosen = spl1.plot.cross_validation(model, ax=ax).lines
    assert_allclose([curve.get_ydata() for curve in curves], model.scores_.mean(axis=2))
    assert chosen.get_xdata()[0] == model.alpha_


def test_gap_against_time(ax):
    fits = {solver: spl1.solve(X, Y, 0.05, solver=solver) for solver in ("auto", "oba")}
    lines = spl1.plot.convergence(fits, ax=ax).lines
    for line, (name, fit) in zip(lines, fits.items(), strict=True):
        assert line.get_label() == name
        last = fit.history[-1].seconds, fit.gap / fit.objective
        assert_allclose(line.get_xydata()[-1], last, atol=1e-15)
    with pytest.raises(ValueError, match="no duality gap"):
        spl1.plot.convergence({"none": spl1.solve(X, Y, 0)}, ax=ax)


@pytest.mark.parametrize("optimum", [None, 0.01])
def test_error_against_iterations_and_products(ax, optimum):
    fits = {solver: spl1.solve(X, Y, 0.05, solver=solver) for solver in ("pdncg", "oba")}
    spl1.plot.convergence(fits, x="iteration", y="error", optimum=optimum, ax=ax)
    spl1.plot.convergence(fits, x="products", y="error", optimum=optimum, ax=ax)
    least = optimum or min(fit.objective for fit in fits.values())
    for k, fit in enumerate(fits.values()):
        by_iteration, by_products = ax.lines[k], ax.lines[2 + k]
        errors = [record.objective / least - 1 for record in fit.history]
        assert_array_equal(by_iteration.get_xdata(), range(fit.n_iter + 1))
        assert_allclose(by_iteration.get_ydata(), errors, atol=1e-14)
        assert by_products.get_xdata()[0] == 0
        assert by_products.get_xdata()[-1] == fit.history[-1].counts["products"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "products"}, "'auto' does not count 'products'.*seconds"),
        ({"y": "loss"}, "y must be"),
        ({"y": "error", "optimum": np.nan}, "optimum must be finite"),
    ],
)
def test_unknown_axes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        spl1.plot.convergence({"auto": spl1.solve(X, Y, 0.05)}, **options)


def test_a_slice_of_a_path_is_refused_by_name():
    with pytest.raises(TypeError, match="whole Path, not a list"):
        spl1.plot.coefficients(spl1.path(np.eye(3), [1, 2, 6], 4)[:2])
