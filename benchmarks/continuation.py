"""The infodemic's branch in r, from r = 3 to its branch point, beside AUTO-07p (Debian's auto-07p and gfortran).

Both start at the same steady state and must locate the same Hopf point, fold and branch point. epiopt's times leave
out the start of Python and its imports; AUTO's leave out its Python front end, since its program is run directly.
"""

import os
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from harness import show, timed

from epiopt.equilibria.continuation import bifurcation, steady_states
from epiopt.models.compiled import forget_builds
from epiopt.models.library.infodemic import infodemic

AUTO = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"))
REPEATS = 9

EQUATIONS = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer ndim, icp(*), ijac
  double precision u(ndim), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *), SG, SB, IB, V, phi, IG
  double precision, parameter :: gamma = 0.07d0, chi = 0.048d0, chihat = 0.37d0, mu = 0.1d0, eps = 0.33d0, k = 0.0048d0
  SG = u(1); SB = u(2); IB = u(3); V = u(4); phi = u(5); IG = 1 - SG - SB - IB - V
  f(1) = gamma*IG - phi*SG - chi*SG*IB - mu*SG*(SB + IB)
  f(2) = gamma*IB + mu*SG*(SB + IB) - chihat*SB*IB
  f(3) = IB*(chihat*SB + k*V - gamma - eps*(SG + IG))
  f(4) = phi*SG - k*V*IB
  f(5) = phi*(1 - phi)*(IG + IB - par(1)*V)
end
subroutine stpnt(ndim, u, par, t)
  integer ndim
  double precision u(ndim), par(*), t
  par(1) = 3
  u = (/ START /)
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("bcnd", "icnd", "fopt", "pvls"))

CONSTANTS = """
NDIM=5, IPS=1, IRS=0, ILP=1, ICP=[1], NTST=20, NCOL=4, IAD=3, ISP=2, ISW=1, IPLT=0, NBC=0, NINT=0
NMX=2000, NPR=2000, MXBF=0, IID=0, ITMX=20, ITNW=7, NWTN=3, JAC=0, EPSL=1e-9, EPSU=1e-9, EPSS=1e-7
DS=-0.005, DSMIN=1e-9, DSMAX=0.02, IADS=1, NPAR=1, STOP=['BP1']
"""


def run_auto(state: dict[str, float]) -> tuple[float, float, dict[str, float]]:
    """The seconds to compile and to run, and the located points."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        start = ", &\n".join(f"{value:.16e}".replace("e", "d") for value in state.values())
        (folder / "model.f90").write_text(EQUATIONS.replace("START", start))
        (folder / "fort.2").write_text(CONSTANTS.lstrip())
        library = sorted((AUTO / "lib").glob("*.o")) or [f"-L{AUTO / 'lib'}", "-lauto"]
        words = ["gfortran", "-O", "-fopenmp", "model.f90", *library, "-o", "model"]
        compiling, _ = timed(lambda: subprocess.run(words, cwd=folder, check=True), 3, statistics.median)
        running, _ = timed(
            lambda: subprocess.run([folder / "model"], cwd=folder, check=True, capture_output=True),
            REPEATS,
            statistics.median,
        )
        rows = [line.split() for line in (folder / "fort.7").read_text().splitlines() if line.split()[:1] != ["0"]]
    kinds = {"1": "BP", "2": "LP", "3": "H"}
    return compiling, running, {kinds[row[2]]: float(row[4]) for row in rows if row[2] in kinds}


def main() -> None:
    found = steady_states(infodemic(r=3)).equilibria
    state = next(e["state"] for e in found if not e["continuum"] and 0 < e["state"]["phi"] < 1)

    def solve() -> dict[str, float]:
        diagram = bifurcation(infodemic(r=3).with_initial(state), {"r": (0.05, 3)}, switch=False)
        return {point["type"]: point["parameters"]["r"] for point in diagram.points}

    cold, ours = timed(lambda: (forget_builds(), solve())[1], REPEATS, statistics.median)
    rows = [["epiopt, from the model's text, certificate included", cold, ours]]
    installed = shutil.which("gfortran") and (AUTO / "lib").is_dir()
    if installed:
        compiling, running, theirs = run_auto(state)
        rows += [["AUTO-07p, compiled and run", compiling + running, theirs], ["AUTO-07p, run alone", running, theirs]]
    kinds = ("H", "LP", "BP")
    show(["", "seconds", *kinds], [[name, t, *(f"{points[k]:.9f}" for k in kinds)] for name, t, points in rows])
    if not installed:
        print("\nAUTO-07p or gfortran is not installed, so there is nothing to compare with.")
        return
    print()
    ratios = [("with its compile step", cold / (compiling + running), 1), ("run alone", cold / running, 5)]
    show(
        ["epiopt's time over AUTO's", "ratio", "target", "met"],
        [[name, ratio, f"below {target}", "yes" if ratio < target else "no"] for name, ratio, target in ratios],
    )


if __name__ == "__main__":
    main()
