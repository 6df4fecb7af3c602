"""Curves of folds and of Hopf points in two parameters, and the points of codimension two on them."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, compiled
from . import roots, spectra
from .arclength import BOUNDARY, RANGE_END, Node, Path, Steps
from .branches import Traced, room_in_range, same_point
from .field import FREE, SLACK, Algebra, Field

MAX_CURVES = 40
TAKENS = "Bogdanov-Takens point"


class _Locus(Path):
    """The unknowns are the point w, a scaled critical vector q, and whatever more the curve needs."""

    kernel: Kernel
    turn = 0.1

    def __init__(self, field: Field, face: Array, extra: int) -> None:
        self.field, self.face, self.n, self.size = field, face, field.n, field.n + 2
        self.scale = np.concatenate([field.scale, np.ones(field.n + extra)])
        self.metric = np.concatenate([field.scale**-2.0, np.zeros(field.n + extra)])
        self.numbers = np.concatenate([field.scale[: field.n], [field.rate], np.zeros(field.n)])

    def linearise(self, v: Array) -> tuple[Array, Array]:
        residuals, jacobian = self.kernel(v, self.field.p, self.face, self.numbers)
        return residuals, jacobian

    def limits(self, node: Node) -> dict[str, float]:
        w = node.v[: self.size]
        return {RANGE_END: room_in_range(self.field, w[self.n :]), BOUNDARY: self.field.margin(w) + SLACK}

    def special(self, kind: str, before: Node, after: Node) -> Node | None:
        node = super().special(kind, before, after)
        if node is not None and kind in ("HH", "ZH") and (kind == "HH") == isinstance(self, HopfCurve):
            node.notes = node.notes | {"real": spectra.frequency_of(node.notes["others"]) > 1e-9}
        return node


@compiled
def _fold_equations(a: Algebra) -> Kernel:
    n = a.n
    q, numbers = ca.SX.sym("q", n), ca.SX.sym("numbers", 2 * n + 1)
    v, rows = ca.vertcat(a.w, q), ca.vertcat(a.F, ca.jtimes(a.F, a.y, q * numbers[:n]), ca.sumsqr(q) - 1)
    return Kernel([v, a.p, a.face, numbers], [rows, ca.jacobian(rows, v)])


class FoldCurve(_Locus):
    """F = 0, F_y q = 0 and |q| = 1."""

    def __init__(self, field: Field, face: Array) -> None:
        super().__init__(field, face, 0)
        self.kernel = _fold_equations(field.algebra)
        self.left: Array | None = None

    def start(self, w: Array) -> Node | None:
        return self.begin(np.append(w, np.linalg.svd(self.field.jacobian(w))[2][-1]))

    def rebase(self, node: Node) -> Node:
        self.left = node.notes["left"]
        return node

    def inspect(self, node: Node) -> None:
        field, n, w, q = self.field, self.n, node.v[: self.size], node.v[self.size :]
        across = np.linalg.svd(q[None])[2][1:]
        others = np.linalg.eigvals(across @ field.jacobian(w) @ across.T) / field.rate
        jacobian = self.linearise(node.v)[1][:, :n] * field.scale[:n] / field.scale[:n][[*range(n), *range(n), 0], None]
        left = np.linalg.svd(jacobian[:n])[0][:, -1]
        previous = node.notes.get("left", self.left)
        left = -left if previous is not None and left @ previous < 0 else left
        node.notes |= {"w": w, "others": others, "left": left}
        node.tests = {
            "BT": spectra.nearest_zero(others),
            "ZH": spectra.hopf_test(others),
            "CP": left @ jacobian[n : 2 * n] @ q / field.rate,
        }

    def special(self, kind: str, before: Node, after: Node) -> Node | None:
        node = super().special(kind, before, after)
        if node is not None and kind == "BT":
            # Where the fold meets another face, the second zero eigenvalue is that of the branch point.
            field, w = self.field, node.notes["w"]
            growth = field.algebra.quotients(w, field.p)[0] / field.rate
            gaps = [
                (w[k] - (to - 1)) / field.scale[k] if self.face[k] == FREE else growth[k]
                for k, options in enumerate(field.options)
                for to in options
            ]
            node.notes = node.notes | {"real": np.abs(gaps).min(initial=1) > 1e-7}
        return node


@compiled
def _hopf_equations(a: Algebra) -> Kernel:
    n = a.n
    q, kappa, numbers = ca.SX.sym("q", n), ca.SX.sym("kappa"), ca.SX.sym("numbers", 2 * n + 1)
    scale, rate, across = numbers[:n], numbers[n], numbers[n + 1 :]
    twice = a.A @ (a.A @ (q * scale)) / scale / rate**2
    v, rows = ca.vertcat(a.w, q, kappa), ca.vertcat(a.F, twice + kappa * q, ca.sumsqr(q) - 1, ca.dot(across, q))
    return Kernel([v, a.p, a.face, numbers], [rows, ca.jacobian(rows, v)])


class HopfCurve(_Locus):
    """F = 0, (A^2 + kappa) q = 0, |q| = 1 and q across a fixed vector. Kappa, the frequency squared, may pass 0."""

    def __init__(self, field: Field, face: Array) -> None:
        super().__init__(field, face, 1)
        self.kernel = _hopf_equations(field.algebra)

    def _split(self, w: Array, kappa: float) -> tuple[Array, Array]:
        """The Jacobian, and an orthogonal basis whose last two rows span the critical plane."""
        matrix = self.field.jacobian(w) / self.field.rate
        return matrix, np.linalg.svd(matrix @ matrix + kappa * np.eye(self.n))[2]

    def start(self, w: Array, frequency: float) -> Node | None:
        kappa = (frequency / self.field.rate) ** 2
        q, self.numbers[self.n + 1 :] = self._split(w, kappa)[1][-2:]
        return self.begin(np.concatenate([w, q, [kappa]]))

    def rebase(self, node: Node) -> Node:
        plane, q = node.notes["plane"], node.v[self.size : -1]
        first, second = plane @ q
        self.numbers[self.n + 1 :] = across = first * plane[1] - second * plane[0]
        tangent = node.tangent.copy()
        tangent[self.size : -1] -= (tangent[self.size : -1] @ across) * across
        return Node(node.v, tangent, node.tests, node.notes)

    def inspect(self, node: Node) -> None:
        w, kappa = node.v[: self.size], node.v[-1]
        matrix, basis = self._split(w, kappa)
        others = np.linalg.eigvals(basis[:-2] @ matrix @ basis[:-2].T)
        frequency = np.sqrt(max(kappa, 0)) * self.field.rate
        coefficient, size = spectra.lyapunov(self.field, w, frequency) if kappa > 1e-12 else (np.nan, np.nan)
        node.notes |= {"w": w, "others": others, "plane": basis[-2:], "frequency": frequency, "lyapunov": coefficient}
        zero = spectra.nearest_zero(others)
        node.tests = {
            "BT": kappa,
            # The coefficient changes sign through a pole at a zero-Hopf point; this product does not.
            "GH": coefficient / max(size, 1e-300) * (zero if len(others) else 1),
            "ZH": zero,
            "HH": spectra.hopf_test(others),
        }

    def limits(self, node: Node) -> dict[str, float]:
        return super().limits(node) | {TAKENS: node.v[-1] + 1e-13}

    def special(self, kind: str, before: Node, after: Node) -> Node | None:
        if kind == "GH" and before.tests["ZH"] * after.tests["ZH"] < 0:
            short = self.length(after.v - before.v) < 1e-4
            return Node(after.v, after.tangent, notes={"real": False}) if short else None
        return super().special(kind, before, after)

    def doubts(self, nodes: list[Node], new: Node) -> bool:
        # Close in on a Bogdanov-Takens point, beyond which the Lyapunov coefficient cannot be watched.
        return bool(new.v[-1] <= 0 and self.length(new.v - nodes[-1].v) > 1e-4)


def trace_curves(field: Field, branches: list[Traced], steps: Steps) -> tuple[list[Traced], list[str]]:
    """The curves through the branches' folds and Hopf points, and those that meet them at Bogdanov-Takens points."""
    seeds = [
        (n.kind, n, b.face) for b in branches for n in b.nodes if n.kind in ("LP", "H") and "multiple" not in n.notes
    ]
    curves: list[Traced] = []
    warnings = []
    for kind, seed, face in seeds:
        w = seed.notes["w"]
        if field.degenerate(w):
            continue
        alike = [curve for curve in curves if curve.kind == kind and (curve.face == face).all()]
        lines = [np.array([node.notes["w"] for node in curve.nodes]) / field.scale for curve in alike]
        if any(roots.near_line(w[None] / field.scale, line)[0] for line in lines):
            continue
        if any(same_point(field, seed, node) for curve in alike for node in curve.nodes if node.kind):
            continue
        if len(curves) == MAX_CURVES:
            warnings.append(f"Only the first {MAX_CURVES} curves were followed.")
            break
        path: Path
        if kind == "LP":
            start = (path := FoldCurve(field, face)).start(w)
        else:
            start = (path := HopfCurve(field, face)).start(w, seed.notes.get("frequency", 0.0))
        if start is not None and seed.kind == "BT":
            direction = start.tangent * (np.sign(start.tangent[-1]) if kind == "H" else 1)
            start = path.correct(start.v + 1e-5 * direction, direction)
        if start is None:
            warnings.append(f"The {kind} curve through {field.free[0]} = {w[field.n]:.8g} could not be started.")
            continue
        curves.append(Traced(kind, face, *path.both_ways(start, steps)))
        seeds += [("H" if kind == "LP" else "LP", node, face) for node in curves[-1].nodes if node.kind == "BT"]
    return curves, warnings
