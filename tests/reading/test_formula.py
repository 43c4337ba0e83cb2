import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from hjdc import InputError
from hjdc.reading.formula import Formula, constant, count

A = np.array([[1.0, 2, 0], [0, -1, 3], [4, 0, 0.5]])
PARAMETERS = {"A": A, "v": [1, 2, "1/2"], "k": "2*pi", "r": "norm(x)"}
V = np.array([1, 2, 0.5])
X, P = np.random.default_rng(0).normal(size=(2, 3, 3))  # as many points as dimensions: a trap
T = np.array([0.1, 0.2, 0.3])


def evaluate(text):
    return Formula(text, "xpt", 3, PARAMETERS)(*map(torch.tensor, (X, P, T))).numpy()


@pytest.mark.parametrize(
    ("text", "obvious"),
    [
        ("-x[0]^2 + 2^3*p[-1]", lambda x, p, t: -(x[0] ** 2) + 8 * p[2]),
        ("sum((x[1:] - x[:-1])**2)", lambda x, p, t: (np.diff(x) ** 2).sum()),
        ("x @ A @ p", lambda x, p, t: x @ A @ p),
        ("dot(p, A @ x) + v @ p", lambda x, p, t: p @ A @ x + V @ p),
        ("transpose(A) @ x", lambda x, p, t: A.T @ x),
        ("(A*t) @ (A*x[0]) @ p", lambda x, p, t: t * x[0] * A @ A @ p),
        ("x @ (A*t) + diag(p) @ v", lambda x, p, t: t * x @ A + p * V),
        ("sum(x*roll(x, 1)*v)", lambda x, p, t: (x * np.roll(x, 1) * V).sum()),
        ("k*t*r + d", lambda x, p, t: 2 * math.pi * t * np.linalg.norm(x) + 3),
        ("max(x) + min(p) + sum(max(x, 0))", lambda x, p, t: max(x) + min(p) + x[x > 0].sum()),
        ("cross(x, v) + [t, 1, p[0]]", lambda x, p, t: np.cross(x, V) + np.array([t, 1, p[0]])),
        ("A[1, 2]*mean(x)*prod(p) + A[2][0]", lambda x, p, t: 3 * x.mean() * p.prod() + 4),
        ("clip(x, -0.5, 0.5) + unit(1)", lambda x, p, t: x.clip(-0.5, 0.5) + np.eye(3)[1]),
        (
            "max(t, x[0], p[1], 0) + min(x, p, 0)",
            lambda x, p, t: max(t, x[0], p[1], 0) + np.min([x, p, 0 * x], 0),
        ),
        ("where(x > p, x, 2) + (t ≤ 0.2)", lambda x, p, t: np.where(x > p, x, 2) + (t <= 0.2)),
        ("1 if 0.1 < t <= 0.2 else p[0]", lambda x, p, t: 1 if 0.1 < t <= 0.2 else p[0]),
        (
            "(x > 0 and not p > 0) + 2*((x < 0) | ~(p != p))",
            lambda x, p, t: ((x > 0) & (p <= 0)) + 2,
        ),
        ("7", lambda x, p, t: 7),
    ],
)
def test_formulas_mean_what_numpy_means_at_each_point(text, obvious):
    wanted = [obvious(*point) for point in zip(X, P, T, strict=True)]
    np.testing.assert_allclose(evaluate(text), wanted, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sum(q**2)", "unknown name 'q'"),
        ("sine(x[0])", "Did you mean 'sin'"),
        ("x[3]", "out of range: use 0 to 2"),
        ("sum(x[1:7])", "out of range"),
        ("x[0.5]", "whole number"),
        ("p**2", "one number per point"),
        ("sum(x[:2] + p)", "do not fit"),
        ("2x[0]", "cannot be read"),
        ("0,5*x[0]", "stray comma"),
        ("norm(x, 1)", "takes 1 argument"),
        ("max()", "takes 1 argument or more"),
        ("x[0] > 0 & t < 1", "need comparisons"),
        ("interp(A, x, 0, 1)", "needs a point of 2 coordinate"),
        ("interp(A, x[:2], 1, 0)", "low < high"),
        ("interp(x, t, 0, 1)", "only the point may vary"),
        ("interp(A, x[:2])", "Write interp"),
        ("9**9**9", "not a finite number"),
        ("__import__('os').getcwd()", "are allowed"),
        ("x.shape", "are allowed"),
        ("(lambda: 1)()", "are allowed"),
        ("[a for a in x]", "are allowed"),
        ("-" * 400 + "t", "nested"),
        ("t+" * 30000 + "t", "at most"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        Formula(text, "xpt", 3, PARAMETERS).require_scalar()


def test_a_branch_that_is_not_taken_leaves_the_gradient_alone():
    x = torch.tensor(X, requires_grad=True)
    Formula("sum(where(x > 0, x*sqrt(x), log(-x)))", "x", 3)(x).sum().backward()
    np.testing.assert_allclose(x.grad, np.where(X > 0, 1.5 * abs(X) ** 0.5, 1 / X))


def test_a_parameter_may_keep_the_name_of_a_later_function():
    assert float(constant("where + interp", "", parameters={"where": 1, "interp": 2})) == 3


def test_the_mistake_is_pointed_at():
    with pytest.raises(InputError) as error:
        Formula("1 + oops*2", "x", 2)
    text, pointer = str(error.value).splitlines()[1:]
    assert text[pointer.index("^") :].startswith("oops")


def test_parameters_may_not_be_circular_or_huge():
    with pytest.raises(InputError, match="itself"):
        Formula("a", "x", 2, {"a": "b", "b": "a + 1"})
    with pytest.raises(InputError, match="elements"):
        Formula("sum(diag(x))", "x", 2000)


def test_numbers_as_people_write_them():
    values = [float(constant(text, "")) for text in ("1/3", "2*pi", "-.5", "\N{MINUS SIGN}1e2")]
    assert values == pytest.approx([1 / 3, 2 * math.pi, -0.5, -100])
    assert count(1e4, "N") == count("1e4", "N") == 10000


leaves = st.sampled_from(["x[0]", "p[2]", "t", "1.5", "2", "pi", "sum(x*p)", "norm(p)"])
expressions = st.recursive(
    leaves,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "cos", "tanh", "abs", "-"]), inner)
    ),
)


@settings(derandomize=True, deadline=None, database=None)
@given(expressions)
def test_random_formulas_agree_with_python(text):
    names = vars(np) | {"norm": np.linalg.norm}
    points = zip(X, P, T, strict=True)
    wanted = [eval(text, names, {"x": x, "p": p, "t": t}) for x, p, t in points]
    np.testing.assert_allclose(evaluate(text), wanted, atol=1e-9)


pieces = [*"xpt()[]+-*/^@,:. 012Av'", "**", "sum", "roll", "diag", "transpose", "unit", "1e9"]
pieces += [*"<>&|~", "where", "interp", " if ", " else "]


@settings(derandomize=True, deadline=None, database=None, max_examples=400)
@given(st.lists(st.sampled_from(pieces), max_size=10).map("".join) | st.text(max_size=12))
def test_any_text_gives_a_value_per_point_or_a_message(text):
    try:
        value = evaluate(text)
    except InputError as error:
        assert str(error).startswith(("formula", "parameters"))
    else:
        assert len(value) == len(X)
