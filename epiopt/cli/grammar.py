"""The commands and their flags."""

from __future__ import annotations

import argparse
import difflib
import re
from typing import Any, NoReturn

from .. import __version__


class UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if wrong := re.search(r"invalid choice: '(.*?)' \(choose from (.*)\)", message):
            near = difflib.get_close_matches(wrong[1], re.findall(r"[\w-]+", wrong[2]), n=1)
            message += f". Did you mean '{near[0]}'?" if near else ""
        raise UsageError(f"{message}\n{self.format_usage().strip()}")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="epiopt",
        description="Optimal policies and equilibria for epidemics in which people choose, with checked answers.",
        epilog="Exit codes: 0 verified; 1 infeasible, unsolved or unverified; 2 bad input; 130 interrupted.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"epiopt {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str, *shared: str) -> Any:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if "scenario" in shared:
            sub.add_argument(
                "scenario", metavar="SCENARIO", help="a built-in name, a TOML file or an earlier result.json"
            )
        if "set" in shared:
            sub.add_argument(
                "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key; repeatable"
            )
        if "solver" in shared:
            sub.add_argument("--solver", metavar="NAME", help="short for --set method.solver=NAME")
        if "out" in shared:
            sub.add_argument("--out", metavar="DIR", help="where to write (default: a new folder under results/)")
            sub.add_argument("--quiet", action="store_true", help="show no progress")
        if "out" in shared or "overwrite" in shared:
            sub.add_argument("--overwrite", action="store_true", help="replace earlier files")
        return sub

    command("list", "List the built-in scenarios and models.")
    run = command("run", "Answer a scenario and check the answer.", "scenario", "set", "solver", "out")
    run.add_argument("--json", action="store_true", help="print result.json and nothing else")
    init = command("init", "Write a built-in scenario, commented, to edit.", "overwrite")
    init.add_argument("scenario", metavar="SCENARIO")
    init.add_argument("file", metavar="FILE", nargs="?", help="default: SCENARIO.toml")
    reproduce = command("reproduce", "Recompute a paper's figures and values, beside the printed ones.", "out")
    reproduce.add_argument("studies", metavar="STUDY", nargs="*", help="default: all")
    sweep = command("sweep", "Run a scenario over a grid of values.", "scenario", "set", "solver", "out")
    values = "FROM:TO:COUNT, FROM:TO:COUNT:log or A,B,C; repeat it for a grid"
    sweep.add_argument("--vary", action="append", required=True, metavar="KEY=VALUES", help=values)
    for sub, work in ((sweep, "points"), (run, "draws")):
        workers = sub.add_mutually_exclusive_group()
        workers.add_argument("--jobs", type=int, default=1, metavar="N", help=f"processes for the {work} (default: 1)")
        workers.add_argument("--scheduler", metavar="ADDRESS", help=f"a Dask scheduler for the {work}")
    bench = command("bench", "Compare solvers and methods side by side.", "set", "out")
    bench.add_argument("scenarios", metavar="SCENARIO", nargs="*", help="default: one from each model family")
    bench.add_argument("--suite", metavar="NAME", help="control (twenty problems with known optima) or families")
    bench.add_argument("--solver", action="append", default=[], metavar="NAMES", help="with commas, or repeated")
    bench.add_argument("--method", action="append", default=[], metavar="NAMES", help="default: each scenario's own")
    bench.add_argument("--repeats", type=int, default=3, metavar="N", help="runs of each cell (default: 3)")
    bench.add_argument("--time-limit", type=float, default=30, metavar="SECONDS", help="for each run (default: 30)")
    command("solvers", "List the solvers that work here, and how to get the others.")
    export = command(
        "export", "Write a scenario's program for other solvers.", "scenario", "set", "solver", "overwrite"
    )
    export.add_argument("file", metavar="FILE", help="ending in .nl or .gms")
    return top
