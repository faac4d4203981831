"""The methods that every route shares, against closed forms and dense algebra."""

import casadi as ca
import numpy as np
import pytest
from scipy import sparse

from surrogate import Flowsheet, SolveError, Submodel
from surrogate.model import optimize
from surrogate.model.declarations import engine_of, unit_engine_of
from surrogate.numerics.active_set import estimate_multipliers, independent_subset
from surrogate.numerics.continuation.system import ParametricSystem
from surrogate.numerics.linalg.factorization import NullSpaceProjection, ScaledLU, SingularError
from surrogate.numerics.newton import newton
from surrogate.numerics.scaling import variable_scales

SEEDS = range(10)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_scaled_lu_is_accurate_in_any_units(seed):
    random = np.random.default_rng(seed)
    columns, rows = 10 ** random.uniform(-12, 12, (2, 6))
    matrix = rows[:, None] * (random.normal(size=(6, 6)) + 4 * np.eye(6)) / columns
    solutions = columns[:, None] * random.uniform(1, 2, (6, 2))
    factors = ScaledLU(sparse.csc_array(matrix), columns)
    np.testing.assert_allclose(factors.solve(matrix @ solutions), solutions, rtol=1e-10)
    np.testing.assert_allclose(factors.solve(matrix @ solutions[:, 0]), solutions[:, 0], rtol=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_projection_gives_the_least_squares_multipliers(seed):
    random = np.random.default_rng(seed)
    A, vector = random.normal(size=(3, 7)), random.normal(size=7)
    residual, multipliers = NullSpaceProjection(sparse.csc_array(A))(vector)
    np.testing.assert_allclose(multipliers, np.linalg.pinv(A.T) @ vector)
    np.testing.assert_allclose(A @ residual, 0, atol=1e-12)


def test_newtons_method_converges_or_says_that_it_did_not():
    def root_of(square):
        return lambda z: (step := (square - z**2) / (2 * z), abs(step[0]))

    def singular(z):
        raise SingularError

    assert newton(root_of(2), np.ones(1)) == pytest.approx(2**0.5, abs=1e-15)
    assert newton(root_of(2), np.ones(1), max_error=0.1) is None
    assert newton(root_of(-2), np.ones(1)) is None
    assert newton(singular, np.ones(1)) is None


@pytest.mark.parametrize("seed", SEEDS)
def test_only_a_multiplier_makes_a_constraint_active(seed):
    random = np.random.default_rng(seed)
    normals = random.normal(size=(5, 4))
    true = np.r_[random.uniform(0.1, 2, 2), 0, 0, 0]
    # The third is touched by accident, and the others have room.
    margins, gradient = np.array([0, -1e-8, 0, -1e-3, -1]), -normals.T @ true
    found = estimate_multipliers(margins, normals, gradient + 1e-8 * random.normal(size=4))
    np.testing.assert_allclose(found, true, rtol=1e-4)


def test_of_parallel_constraints_the_one_with_the_larger_multiplier_stays():
    normals = np.array([[1.0, 0], [2, 0], [0, 1], [1, 1]])
    assert list(independent_subset(np.array([1.0, 3, 2, 0]), normals)) == [1, 2]


def test_a_zero_takes_its_scale_from_its_equations_and_passes_it_on():
    # drop = upstream - downstream, and copy = drop
    jacobian = sparse.csc_array([[-1.0, 1, 1, 0], [0, 0, -1, 1]])
    magnitudes, is_zero = np.array([2e5, 2e5, 1e-3, 1e-3]), np.array([False, False, True, True])
    assert list(variable_scales(magnitudes, jacobian, is_zero)) == [2e5, 2e5, 2e4, 2e4]


def test_a_duty_that_is_guessed_at_zero_gets_the_scale_of_its_energy_balance():
    m = Submodel("heater")
    Q, T = m.input("Q", guess=0), m.state("T", guess=310)
    m.equation(4e4 * (T - 300) - Q)
    m.output("cost", (T - 350) ** 2 + 1e-4 * Q)
    assert unit_engine_of(m).layout.scales[0] == pytest.approx(0.1 * 4e4 * 310)
    sheet = Flowsheet()
    sheet.add("heater", m)
    sheet.minimize(sheet["heater.cost"])
    assert sheet.solve().inputs["heater.Q"] == pytest.approx(4e4 * 48)


def test_a_model_with_a_zero_guess_keeps_its_dynamics():
    m = Submodel("heater")
    Q, T = m.input("Q", guess=0), m.state("T", guess=310)
    m.derivative(T, Q - 4e4 * (T - 300))
    assert list(unit_engine_of(m).equations.dynamics.rates) == [1]


def test_the_tracker_steps_over_a_stretch_on_which_the_optimum_sits_on_a_kink():
    m = Submodel("kink")
    u, d = m.input("u", guess=1), m.disturbance("d", nominal=1.1, bounds=(0.9, 1.2))
    m.minimize((u - d) ** 2 + 0.02 * ca.fabs(u - 1))  # u = 1 for d from 0.99 to 1.01
    assert engine_of(m).optimize(np.array([[0.9]])).values[0, 0] == pytest.approx(0.91)


def test_the_tracker_passes_many_changes_of_the_active_set():
    m, offsets = Submodel("staircase"), np.linspace(0.02, 0.9, 30)
    u = m.input("u", guess=1, size=30, bounds=(0, 2))
    m.minimize(ca.sumsqr(u - 2 + offsets - m.disturbance("d", nominal=0, bounds=(0, 1))))
    optima = engine_of(m).optimize(np.array([[0.3], [1.0]]), gradients=True)
    free = 2 - offsets + optima.points
    np.testing.assert_allclose(optima.values[:, :30], np.minimum(free, 2), atol=1e-9)
    np.testing.assert_allclose(optima.gradients[:, :30, 0], free < 2, atol=1e-9)


def test_guesses_that_are_a_steady_state_keep_any_model_on_their_branch():
    def cubic(guess):
        m = Submodel("fold")
        u, x = m.input("u", guess=0, bounds=(-5, 5)), m.state("x", guess=guess)
        m.equation(x**3 - 3 * x - u)
        m.minimize(ca.sumsqr(u - 3))  # the lower branch ends at u = 2
        return m

    with pytest.raises(SolveError, match=r"until that branch ends, near u = (2|1.99)"):
        optimize(cubic(-(3**0.5)))
    assert optimize(cubic(3**0.5)).values["u"] == pytest.approx(3)


def test_a_zero_that_newtons_method_left_as_a_denormal_number_is_no_scale():
    z, p = ca.SX.sym("z", 2), ca.SX.sym("p")
    residual = ca.vertcat(z[0] - p, z[1] * z[0])
    reference = np.array([2.0, 1e-321]), np.array([2.0])
    system = ParametricSystem((z, p), residual, ca.jacobian(residual, z), reference, np.ones(1), 2)
    assert system.tangents(np.array([[2.0, 0.0]]), np.array([[2.0]])).ravel().tolist() == [1, 0]
