"""The sheets, their density and their mean, against roots found by NumPy and SciPy."""

import math

import caustic_references as references
import numpy as np
import pytest
import torch
from caustics import share_right
from scipy.integrate import trapezoid
from scipy.optimize import brentq

import hjdc
from hjdc.analysis import Prepared
from hjdc.checking.views.cuts import weighted_momentum
from hjdc.methods.cloud.sheets import finder
from hjdc.methods.cloud.sheets.finder import SheetFinder
from hjdc.methods.cloud.sheets.flow_map import FlowMap
from hjdc.methods.cloud.sheets.lattice import Lattice
from hjdc.methods.cloud.sheets.means import at_particles, is_gradient
from hjdc.methods.cloud.sheets.projection import Remainder
from hjdc.methods.cloud.sheets.reduction import find_reduction
from hjdc.methods.cloud.sheets.tessellation import Tessellation
from hjdc.ode import flow, launch

FREE, RIDGE, COSINE = "p@p/2", "sum(p)**2/(2*d)", "cos(sum(x)/sqrt(d))"
# The sheets owe nothing to ψ, so it need not be trained.
UNTRAINED = {"N": 64, "progress": False, "train": {"iterations": 0, "effort": 0.01}}


def untrained(*parts, **keywords):
    return hjdc.solve(hjdc.Problem(*parts, **keywords), **UNTRAINED)


def box(dim):
    return hjdc.Uniform(-math.pi / dim**0.5, math.pi / dim**0.5, dim)


def rotation(dim):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]


@pytest.fixture(scope="module")
def fold():
    return untrained(FREE, "cos(x[0])", box(1), 3)


def test_each_sheet_has_its_momentum_action_and_weight(fold):
    found = fold.sheets([[0.4], [3.0], [9.0]], 2.0)
    assert found.count.tolist() == [3, 1, 0] and found.missed == 0
    assert found.gradient.shape == (3, 3, 1) and np.isnan(found.value[1:, 1:]).all()
    p = found.gradient[0, :, 0]
    feet = 0.4 - 2 * p
    assert p == pytest.approx(-np.sin(feet), abs=1e-8) and len(set(feet.round(3))) == 3
    assert found.value[0] == pytest.approx(np.cos(feet) + p**2, abs=1e-6)
    masses = 1 / abs(1 - 2 * np.cos(feet)) / (2 * math.pi)
    assert found.weight[0] == pytest.approx(np.sort(masses)[::-1] / masses.sum(), rel=1e-4)
    assert fold.density([[0.4], [9.0]], 2.0) == pytest.approx([masses.sum(), 0], rel=1e-4)


def test_sheets_keep_the_form_of_their_arguments(fold):
    one = fold.sheets(torch.tensor([0.4]), 2.0)
    assert (one.count, one.weight.dtype, one.gradient.shape) == (3, torch.float32, (3, 1))
    assert fold.sheets(np.empty((0, 1)), 1.0).value.shape == (0, 1)
    assert fold.density([0.4], 0.0) == pytest.approx(1 / (2 * math.pi))
    times = np.linspace(0, 3, 200)  # too many for each to get guesses of its own
    wanted = [abs(1 - t) ** -1 if t < 1 else math.nan for t in times]
    found = fold.density(np.zeros((200, 1)), times) * 2 * math.pi
    assert found[times < 1] == pytest.approx(np.array(wanted)[times < 1], rel=1e-4)
    assert (fold.sheets(np.zeros((200, 1)), times).count == np.where(times < 1, 1, 3)).all()


@pytest.mark.parametrize("t", [0.5, 2.5])
@pytest.mark.parametrize("periodic", [None, [0]])
@pytest.mark.slow
def test_the_density_integrates_to_one(t, periodic):
    rho0 = torch.distributions.Normal(0.3, 1.2)
    solution = untrained("p@p/2 + 0.3*cos(x[0])", "sin(x[0])", rho0, 2.5, periodic=periodic)
    x = np.linspace(*((0, 2 * math.pi) if periodic else (-9, 9)), 4001)
    # The trapezoid rule converges slowly at a caustic, where the density is infinite.
    total = trapezoid(solution.density(x[:, None], t), x)
    assert total == pytest.approx(1, abs=1e-4 if t < 0.6 else 3e-2)


def test_a_ridge_in_many_dimensions_under_a_box():
    H, g = f"{RIDGE} + 3*sum(p)/sqrt(d)", "cos(sqrt(3/d)*sum(x))"
    solution = untrained(H, g, hjdc.Uniform(-4.5, 4.5, 20), 2 / 3)
    assert share_right(solution, references.sinusoid20d(), 0.6, 300)[0] >= 0.98


@pytest.mark.parametrize("rest", ["0.25*sum(y[2:]**2)", "0.1*sum(cos(y[2:]))"])
@pytest.mark.slow
def test_two_rotated_directions_fold_among_others_that_bend(rest):
    g = f"cos(y[0]) + cos(y[1]) + {rest}".replace("y", "(Q@x)")
    Q = rotation(6)
    solution = untrained(FREE, g, hjdc.Gaussian(0, 1.5, 6), 2, parameters={"Q": Q})
    slope = (lambda y: y / 2) if "**2" in rest else (lambda y: -0.1 * np.sin(y))
    lines = [references.Line(s, (-12, 12)) for s in (lambda y: -np.sin(y), slope)]
    reference = references.Separable([lines[0]] * 2 + [lines[1]] * 4, Q.T, np.ones_like)
    assert share_right(solution, reference, 2.0, 200)[0] >= 0.97


def test_a_linear_flow_has_one_sheet_also_past_its_focus():
    solution = untrained("(p@p + x@x)/2", "x@x/2", hjdc.Gaussian(dim=3), 3)
    factor, x = math.cos(3) + math.sin(3), np.array([0.3, -0.2, 0.5])
    wanted = math.exp(-(x @ x) / factor**2 / 2) / (2 * math.pi * factor**2) ** 1.5
    assert solution.density(x, 3.0) == pytest.approx(wanted, rel=1e-5)
    assert solution.info["mean_error"] < 1e-3


def test_missed_sheets_are_counted_and_warned_of(monkeypatch, caplog):
    solution = untrained(FREE, "cos(x[0])", box(1), 3)
    monkeypatch.setattr(finder, "_MOST_TRIES", 1)
    x = np.linspace(-math.pi, math.pi, 4001)
    missed = solution.sheets(x[:, None], 3.0).missed
    assert missed > 0.3 and "Sheets may have been missed" in caplog.text
    assert trapezoid(solution.density(x[:, None], 3.0), x) == pytest.approx(1 - missed, abs=0.1)


def test_samples_and_regions_have_no_density():
    samples = np.random.default_rng(0).normal(size=(200, 1))
    with pytest.raises(hjdc.InputError, match="samples have none"):
        untrained(FREE, "cos(x[0])", samples, 0.5).density([0.0], 0.2)
    with pytest.raises(hjdc.InputError, match="has a region"):
        untrained(FREE, "x@x", T=0.1, region=box(1)).sheets([0.0], 0.1)


CORRELATED = np.eye(5) + 0.5 * (np.eye(5, k=1) + np.eye(5, k=-1))


@pytest.mark.parametrize(
    ("H", "g", "rho0", "axes", "is_product"),
    [
        (FREE, "cos(x[3]) + x[0]**2", hjdc.Uniform(dim=5), 1, True),
        (RIDGE, COSINE, box(2), 2, True),  # in a plane, the edges of a box count
        (RIDGE, COSINE, box(5), 1, False),
        (FREE, "cos(x[0])", hjdc.Gaussian(cov=CORRELATED), 2, False),  # the weights vary
        (f"{FREE} + p[0]*p[1]/2", "cos(x[0])", hjdc.Gaussian(dim=5), 2, True),  # a shear
        (FREE, "cos(x[0]) + x[0]*x[4]/4", hjdc.Uniform(dim=5), 2, True),  # a linear coupling
        (FREE, "cos(x[0]) + cos(x[1]/100)*1e4", hjdc.Gaussian(0, [1, 100, 0.01]), 2, True),
        (FREE, f"{COSINE} + x@x/4", hjdc.Gaussian(dim=5), 1, True),
        (FREE, "sum(cos(x[:3]))", hjdc.Gaussian(dim=5), None, None),
        (FREE, "cos(x[0]) + cos(x[1]) + max(x[29] - 2.7, 0)**3", hjdc.Gaussian(dim=30), None, None),
    ],
)
def test_the_directions_in_which_the_mean_varies(H, g, rho0, axes, is_product):
    reduction = find_reduction(FlowMap(Prepared(hjdc.Problem(H, g, rho0, 2))))
    found = (len(reduction.periods), reduction.is_product) if reduction else (None, None)
    assert found == (axes, is_product)


def meshed(problem, size, t):
    prepared = Prepared(problem)
    reduction = find_reduction(FlowMap(prepared))
    lattice = Lattice(reduction, size)
    ends = flow(prepared.hamiltonian, launch(prepared, lattice.starts), 0.0, t, 1e-8)
    return Tessellation(lattice, ends.along(reduction.axes)), reduction.axes


def test_the_mesh_converges_to_the_minimiser_of_a_mean_that_is_no_gradient():
    problem, reference = hjdc.Problem(RIDGE, COSINE, box(2), 3), references.caustic2d()
    feet = problem.rho0.draw(2000, 0)
    x = reference.moved(feet.numpy(), 2.0)
    mean, wanted = reference.mean(x, 2.0), reference.minimiser(x, 2.0, 384)
    errors = []
    for size in (40, 160):
        mesh, axes = meshed(problem, 2 * size, 2.0)
        z = mesh.particles(feet @ axes).x
        found = ((mesh(z).momentum - Remainder(mesh, size)(z)) @ axes.T).numpy()
        errors.append(np.nanmean(np.linalg.norm(found - wanted, axis=1)))
    assert errors[1] < errors[0] / 2
    assert errors[1] < np.nanmean(np.linalg.norm(mean - wanted, axis=1)) / 7


def test_on_a_circle_the_minimiser_has_no_circulation():
    problem = hjdc.Problem(FREE, "cos(x[0])", hjdc.Gaussian(1, 1.5, 1), 2, periodic=[0])
    mesh, _ = meshed(problem, 4096, 2.0)
    x = torch.linspace(0, 2 * math.pi, 8001).double()[:-1, None]
    density, mean = mesh(x)
    remainder = Remainder(mesh, 1024)(x)
    assert abs(mean.mean()) > 0.03 and abs((mean - remainder).mean()) < 2e-3
    flux = density * remainder[:, 0]  # the Poisson equation says that it is constant
    assert (flux / flux.median() - 1).abs().median() < 0.01


@pytest.mark.parametrize(
    ("g", "rho0", "wanted"),
    [
        ("sum(cos(x))", hjdc.Gaussian(0, 1.2, 3), True),
        ("sum(cos(x))", hjdc.Uniform(-math.pi, math.pi, 3), True),
        ("sum(cos(x))", hjdc.Gaussian(cov=CORRELATED[:3, :3]), False),
        ("sum(cos(x)) + cos(x[0] + x[1])/2", hjdc.Gaussian(0, 1.2, 3), False),
        (COSINE, box(3), False),  # only at the edges of the box
    ],
)
def test_whether_the_mean_is_a_gradient(g, rho0, wanted):
    finder = SheetFinder(FlowMap(Prepared(hjdc.Problem(FREE, g, rho0, 1.8))))
    x = at_particles(finder, rho0.draw(96, 0), 1.8).own.x
    assert is_gradient(finder, x, 1.8) == wanted


@pytest.mark.parametrize(
    ("g", "rho0"),
    [
        (COSINE, hjdc.Uniform(0, [1, 2, 3, 1])),
        (f"{COSINE} + sin(x[0] - x[1])", hjdc.Uniform(0, [1, 2, 3, 1])),
        (COSINE, hjdc.Step(0, 2, 0.3, 4)),
        ("cos(x[0])", hjdc.Gaussian(1, cov=CORRELATED)),
    ],
)
def test_the_marginal_has_the_moments_of_rho0(g, rho0):
    reduction = find_reduction(FlowMap(Prepared(hjdc.Problem(FREE, g, rho0, 2))))
    found, wanted = reduction.draw(2**17, 0, 1.0), rho0.draw(2**17, 0, True) @ reduction.axes
    assert not reduction.is_product
    torch.testing.assert_close(found.mean(0), wanted.mean(0), atol=5e-3, rtol=0)
    torch.testing.assert_close(found.T.cov(), wanted.T.cov(), atol=1e-2, rtol=0)


def test_the_axes_of_a_rotated_plane_lie_along_its_folds():
    Q, g = rotation(6), "cos((Q@x)[0]) + cos((Q@x)[1]) + x@x/10"
    problem = hjdc.Problem(FREE, g, hjdc.Gaussian(dim=6), 2, parameters={"Q": Q})
    axes = find_reduction(FlowMap(Prepared(problem))).axes.numpy()
    assert abs(Q[:2] @ axes).max(1) == pytest.approx([1, 1], abs=1e-8)


def test_the_weighted_momentum_against_the_papers_formula():
    t, z, feet = 3, 0.7, torch.linspace(-math.pi, math.pi, 20001).double()
    fold = math.acos(1 / t)
    brackets = [(-math.pi, -fold), (-fold, fold), (fold, math.pi)]
    roots = np.array([brentq(lambda xi: xi - t * math.sin(xi) - z, *ends) for ends in brackets])
    wanted = np.average(-np.sin(roots), weights=1 / np.abs(1 - t * np.cos(roots)))
    found = weighted_momentum(feet.new_tensor([z]), feet - t * feet.sin(), -feet.sin(), feet**0)
    assert float(found) == pytest.approx(wanted, abs=1e-3)
