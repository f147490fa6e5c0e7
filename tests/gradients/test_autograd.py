"""Gradients through a solve, against finite differences of the solve itself."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import torch
from model_reference import data
from reference import LOSSES, make_penalty

import gpudca
from emulated.devices import emulation, gpu
from gpudca._gradients import support
from gpudca.autograd import _answers, _derivative, solve


@dataclasses.dataclass(frozen=True)
class Geman(gpudca.SeparablePenalty):
    def term(self, u, lam, xp):
        return lam * u / (u + 1)

    def slope(self, u, lam, xp):
        return lam / (u + 1) ** 2


class LogCosh(gpudca.Loss):
    smoothness = 1.0

    def value(self, z, b):
        return torch.log(torch.cosh(z - b))

    def derivative(self, z, b):
        return torch.tanh(z - b)


PENALTIES = [
    make_penalty(n, 1) for n in ("l1", "l1-l2", "log", "mcp", "scad", "transformed", "capped")
]
ROWS = np.linspace(0.5, 1.5, 25)
MODELS = {
    "intercept": {"fit_intercept": True, "sample_weight": ROWS, "offset": ROWS / 3},
    "ridge": {"ridge": 2.0, "l1_ratio": 0.7},
    "bounds": {"bounds": (-0.3, 0.2)},
    "all": {"fit_intercept": True, "ridge": 1.0, "bounds": (-0.1, None)},
}


def inputs(loss="squared", targets=3, device="cpu"):
    A, B = data(loss, 25, 6, targets, seed=1)
    B = 0.1 + 0.8 * B if loss in ("logistic", "poisson") else B  # so that b may move both ways
    lam = np.linspace(0.6, 1.1, targets) if targets else np.array(0.8)
    given = (A, B, lam, np.linspace(0.7, 1.6, 6))
    return [torch.tensor(v).to(device).requires_grad_() for v in given]


def layer(penalty, **more):
    return lambda A, b, lam, w: solve(A, b, penalty, lam=lam, weights=w, **{"tol": 1e-12} | more)


def assert_right(function, given):
    x = function(*given)
    assert torch.count_nonzero(x) > 0
    assert torch.autograd.gradcheck(function, given, eps=1e-5, atol=1e-7, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("penalty", [*PENALTIES, Geman(1)], ids=lambda p: type(p).__name__)
@pytest.mark.parametrize("targets", [None, 3])
def test_every_penalty_in_full(penalty, targets):
    given, function = inputs(targets=targets), layer(penalty)
    assert function(*given).shape == ((3, 6) if targets else (6,))
    assert torch.autograd.gradcheck(function, given, fast_mode=bool(targets))


@pytest.mark.parametrize("loss", [*LOSSES, LogCosh()])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize(
    "penalty", [gpudca.LogSum(1), gpudca.L1MinusL2(1, positive=True)], ids=repr
)
@pytest.mark.parametrize("by_products", [False, True])
def test_every_loss_and_model(loss, model, penalty, by_products, monkeypatch):
    monkeypatch.setattr(support, "_LARGEST_FACTORED", 0 if by_products else 9)
    monkeypatch.setattr(support, "_ENTRIES", 300)
    assert_right(layer(penalty, loss=loss, **model), inputs(loss if loss in LOSSES else "huber"))


@pytest.mark.gpu
@pytest.mark.parametrize("targets", [None, 2])
def test_on_the_device(targets):
    with gpu("torch"):
        given = inputs(targets=targets, device="cuda")
        assert layer(gpudca.MCP(1))(*given).is_cuda
        assert_right(layer(gpudca.MCP(1), fit_intercept=True), given)


@pytest.mark.parametrize("largest", [0, 9])
def test_the_backward_pass_stays_on_the_device_and_takes_all_targets_at_once(largest, monkeypatch):
    """It is called directly, as torch's engine would run it outside the emulation."""

    monkeypatch.setattr(support, "_LARGEST_FACTORED", largest)
    counts, model = [], (gpudca.MCP(1), gpudca.solve.__kwdefaults__ | {"fit_intercept": True})
    with emulation("torch") as ledger, torch.no_grad():
        for targets in (4, 40):
            given = inputs("squared", targets, "cuda")
            x, intercepts = _answers(*model, *given)
            ledger.reset()
            found = _derivative(*model, *given, x, intercepts).vjp(x, [True] * 4)
            assert all(v.is_cuda for v in found)
            assert (sum(ledger.uploads.values()), max(ledger.read_sizes)) == (0, 8)
            counts.append(ledger.operations)
    assert counts[0] == counts[1]


def test_each_target_has_its_own_strength(put):
    A, B = data("squared", 60, 30, 20)
    lams = np.r_[0, np.geomspace(0.5, 30, 19)]
    if not torch.is_tensor(put(A)):
        put = np.array
    found = solve(put(A), put(B), gpudca.L1(1), lam=put(lams), tol=1e-8).cpu()
    for x, b, lam in zip(found, B.T, lams, strict=True):
        np.testing.assert_allclose(x, gpudca.solve(A, b, gpudca.L1(lam), tol=1e-9).x, atol=1e-6)


def test_unpenalised_and_excluded_features_and_single_precision():
    A, b, lam, weights = inputs()
    weights = torch.tensor([0, np.inf, 1, 1, 2, 1], dtype=torch.float64, requires_grad=True)
    function = layer(gpudca.LogSum(1))
    assert_right(lambda *given: function(*given, weights.detach()), [A, b, lam])
    given = [A, b, lam, weights]
    expected = torch.autograd.grad(function(*given).sum(), given)
    nudged = layer(gpudca.LogSum(1), tol=1e-8)(A, b, lam, weights + 1e-5 * torch.eye(6)[0])
    moved = nudged - function(*given)
    assert expected[3][:2].tolist() == pytest.approx([moved.sum().item() / 1e-5, 0], 1e-4)
    single = [v.detach().float().requires_grad_() for v in given]
    with torch.autocast("cpu"):
        found = torch.autograd.grad(layer(gpudca.LogSum(1), tol=1e-4)(*single).sum(), single)
    torch.testing.assert_close(found, [v.float() for v in expected], atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("largest", [0, 99])
def test_a_singular_system_warns_and_stays_finite(largest, monkeypatch):
    monkeypatch.setattr(support, "_LARGEST_FACTORED", largest)
    A, b = (torch.tensor(v, requires_grad=True) for v in data("squared", 5, 12))
    x = solve(A, b, gpudca.L1(0))
    with pytest.warns(gpudca.ConvergenceWarning, match="singular for 1 of 1"):
        x.sum().backward()
    assert 0 < A.grad.abs().max() + b.grad.abs().max() < 1e4


def test_a_solve_that_stops_early_warns_and_stays_finite():
    given = inputs()
    with pytest.warns(gpudca.ConvergenceWarning, match="did not converge"):
        x = layer(gpudca.MCP(1), method="pdca", max_iter=2)(*given)
    assert all(v.isfinite().all() for v in torch.autograd.grad(x.sum(), given))


def test_an_empty_support_has_no_gradient():
    A, b, lam, weights = given = inputs()
    x = layer(gpudca.MCP(1))(A, b, 1e4 * lam, weights)
    assert not any(v.any() for v in torch.autograd.grad(x.sum(), given))


def test_the_rest_is_refused_by_name():
    A, b, lam, weights = inputs()
    for message, call in {
        "TrimmedL1": lambda: solve(A, b, gpudca.TrimmedL1(1, 2)),
        "groups": lambda: solve(A, b, gpudca.L1(1, groups=[0, 0, 1, 1, 2, 2])),
        "joint": lambda: solve(A, b, gpudca.L1(1), joint=True),
        "multinomial": lambda: solve(A, b, gpudca.L1(1), loss="multinomial"),
        "sparse": lambda: solve(A.to_sparse(), b, gpudca.L1(1)),
        "complex": lambda: solve(A, 1j * b, gpudca.L1(1)),
        "in offset": lambda: solve(A, b, gpudca.L1(1), offset=b),
        "one per target": lambda: solve(A, b, gpudca.L1(1), lam=lam[:2]),
        "lam": lambda: solve(A, b, gpudca.L1(1), lam=-lam),
        "weights must": lambda: solve(A, b, gpudca.L1(1), weights=weights[1:]),
        "b must": lambda: solve(A, b.T, gpudca.L1(1)),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_plain_solve_stays_detached_and_torch_is_not_imported():
    A, b, *_ = inputs(targets=None)
    assert not gpudca.solve(A, b, gpudca.L1(1)).x.requires_grad
    code = "import gpudca, sys; gpudca.solve; dir(gpudca); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", f"{code}; gpudca.autograd.solve"], check=True)


FORWARD = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


@FORWARD
@pytest.mark.parametrize("penalty", [gpudca.MCP(1), gpudca.L1MinusL2(1)], ids=repr)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_directional_derivatives_match_differences(penalty, loss):
    function = layer(penalty, loss=loss, fit_intercept=True, l1_ratio=0.9)
    given = tuple(v.detach() for v in inputs(loss))
    tangents = tuple(torch.sin(torch.arange(v.numel())).reshape(v.shape).to(v) for v in given)
    above, below = (
        function(*map(lambda v, t, h=h: v + h * t, given, tangents)) for h in (1e-6, -1e-6)
    )
    for jvp in torch.func.jvp, torch.autograd.functional.jvp:
        found = jvp(function, given, tangents)[1]
        np.testing.assert_allclose(found, (above - below) / 2e-6, atol=1e-5)


@FORWARD
def test_the_transforms_of_torch_func():
    (A, b, lam, w), function = inputs(targets=None), layer(gpudca.LogSum(1))
    (expected,) = torch.autograd.grad(function(A, b, lam, w).sum(), b)
    A, b, lam, w = (v.detach() for v in (A, b, lam, w))

    def of_b(b):
        return function(A, b, lam, w)

    np.testing.assert_allclose(torch.func.grad(lambda b: of_b(b).sum())(b), expected)
    for jacobian in torch.func.jacrev, torch.func.jacfwd:
        np.testing.assert_allclose(jacobian(of_b)(b).sum(0), expected, atol=1e-12)
    np.testing.assert_allclose(torch.func.vmap(of_b)(torch.stack([b, -b]))[1], -of_b(b))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute")
def test_inside_torch_compile():
    given, function = inputs(), layer(gpudca.MCP(1))

    def loss(A, *others):
        return function(2 * A, *others).square().sum()

    expected = torch.autograd.grad(loss(*given), given)
    found = torch.autograd.grad(torch.compile(loss, backend="aot_eager")(*given), given)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs)


@FORWARD
@pytest.mark.parametrize(
    "hessian", [torch.autograd.functional.hessian, lambda f, b: torch.func.hessian(f)(b)]
)
def test_a_second_derivative_is_refused(hessian):
    A, b, lam, w = (v.detach() for v in inputs(targets=None))
    with pytest.raises(RuntimeError, match="no second derivatives"):
        hessian(lambda b: layer(gpudca.LogSum(1))(A, b, lam, w).sum(), b)


def test_a_tensor_inside_a_penalty_or_a_loss_is_refused_by_name():
    (A, b, lam, w), size = inputs(targets=None), torch.tensor(2.0, requires_grad=True)

    class Scaled(LogCosh):
        def value(self, z, b):
            return size * super().value(z, b)

    for penalty, loss, words in [
        (gpudca.L1(lam), "squared", "lam inside L1; pass it to autograd.solve as lam="),
        (gpudca.L1(1, weights=w), "squared", "weights inside L1"),
        (gpudca.MCP(1, gamma=size), "squared", "gamma inside MCP"),
        (gpudca.L1(1), gpudca.Huber(size), "delta inside Huber"),
        (gpudca.L1(1), Scaled(), "tensors that Scaled uses"),
    ]:
        with pytest.raises(ValueError, match=words):
            solve(A, b, penalty, loss=loss)
    solve(A, b, gpudca.L1(lam), lam=lam).square().sum().backward()
    assert lam.grad < 0


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_come_back_as_they_went_in(dtype):
    given = [v.detach().to(dtype).requires_grad_() for v in inputs()]
    wide = [v.detach().double().requires_grad_() for v in given]
    x, expected = (layer(gpudca.L1(1))(*own) for own in (given, wide))
    (x.sum() + expected.sum()).backward()
    assert {v.dtype for v in (x, *(v.grad for v in given))} == {dtype}
    np.testing.assert_allclose(given[1].grad.double(), wide[1].grad, rtol=0.02, atol=1e-4)


def test_a_row_of_zero_weight_has_no_gradient_whatever_it_holds():
    A, b, lam, w = inputs(targets=None)
    (expected,) = torch.autograd.grad(layer(gpudca.L1(1))(A[1:], b[1:], lam, w).sum(), A)
    with torch.no_grad():
        A[0], b[0] = torch.nan, torch.nan
    layer(gpudca.L1(1), sample_weight=np.arange(25) > 0)(A, b, lam, w).sum().backward()
    np.testing.assert_allclose(A.grad, expected, atol=1e-10)
