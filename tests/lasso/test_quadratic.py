import numpy as np
import pytest

from sas_glm._lasso.quadratic import kkt_violation, solve_quadratic

from ..reference import l1_minimum

pytestmark = pytest.mark.usefixtures("solver")


@pytest.mark.parametrize(
    ("rows", "columns", "shared"), [(5, 1, 0), (60, 12, 0), (200, 30, 0.99), (10, 25, 0)]
)
def test_agrees_with_an_independent_solver(rows, columns, shared):
    rng = np.random.default_rng(0)
    root = np.sqrt(1 - shared) * rng.normal(size=(rows, columns))
    root = (root + np.sqrt(shared) * rng.normal(size=(rows, 1))) / np.sqrt(rows)
    y, start = rng.normal(size=rows), rng.normal(size=columns)
    penalty = np.r_[0, rng.uniform(0.02, 0.2, columns - 1)]

    def gradient(b):
        return root.T @ (root @ b - y)

    found, solved = solve_quadratic(root, gradient(start), penalty, start, 1e-10)
    expected = l1_minimum(lambda b: (np.sum((root @ b - y) ** 2) / 2, gradient(b)), penalty)
    assert solved
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_an_unbounded_problem_is_not_solved():
    _, solved = solve_quadratic(
        np.ones((1, 2)), np.array([-1.0, 1.0]), np.full(2, 0.1), np.zeros(2), 1e-8
    )
    assert not solved


def test_kkt_violation():
    penalty = np.array([0.5, 0.5, 0.5])
    assert kkt_violation(np.array([1.0, 0, -2]), np.array([-0.5, 0.4, 0.5]), penalty) == 0
    assert kkt_violation(np.array([1.0, 0, -2]), np.array([-0.5, 0.75, 0.5]), penalty) == 0.25
    assert kkt_violation(np.array([1.0, 0, -2]), np.array([0, 0, 0.5]), penalty) == 0.5
