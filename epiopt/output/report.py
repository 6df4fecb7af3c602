"""The report of one result, for someone who never saw its scenario."""

from __future__ import annotations

import json
from collections.abc import Mapping

from ..models.typesetting.description import model_html
from ..models.typesetting.lines import Line, html_of
from ..record import Record, strict
from .figures import Picture
from .glossary import explained
from .page import Page
from .terminal import answer, body, nested

_BY_GROUP = 40  # sensitivities of single groups that a report lists
_LINES = 80  # of a problem
_SHOWN = {
    "global": "Global means that no other answer is better, which is proven.",
    "local": "Local means that no small change improves it; a very different answer might.",
    "feasible": "Feasible means that it meets the constraints, and a better one may exist.",
}


def report_of(record: Record, images: Mapping[str, Picture]) -> str:
    page, verified = Page(record.headline), record.status == "verified"
    if sentence := answer(record):
        page.paragraph(sentence, "answer")
    page.paragraph(f"{record.verdict}: {record.message}", "good" if verified else "bad")
    if shown := _SHOWN.get(record.results.get("optimality", "")) if verified else None:
        page.paragraph(shown, "small")
    for warning in record.results["warnings"]:
        page.paragraph(warning, "warning")
    _state(page, record)
    if lines := body(record):
        page.heading("Results" if verified else "The last iterate, which is not an answer")
        page.summary(lines, record.labels)
    if record.results.get("shadow_prices"):
        page.paragraph("A shadow price is how fast the objective improves as its constraint is loosened.", "small")
    for name, image in images.items():
        page.image(image, name, "At the mean parameters." * ("bands" in images and name != "bands"))
    _sensitivities(page, record)
    if checks := record.certificate["checks"]:
        page.heading("Checks")
        page.paragraph(
            "An answer is verified if it passes all of these, which do not trust the solver. "
            "A check passes if its value, an error, is within its tolerance."
        )
        rows = [
            [c["name"], c["value"], c["tolerance"], "ok" if c["passed"] else "failed", explained(c)] for c in checks
        ]
        page.table(["check", "value", "tolerance", "verdict", "detail"], rows, 2, noted=True)
    page.heading("How it was computed")
    rows = [[key.replace("_", " "), value] for key, value in record.method.items() if value is not None]
    page.table(["method", ""], rows + [[f"seconds to {key}", value] for key, value in record.timing.items()], 3)
    if record.scenario:
        scenario = json.dumps(strict(record.scenario), indent=2, ensure_ascii=False)
        page.lines([scenario], "The scenario, with every default")
    page.paragraph(", ".join(f"{name} {version}" for name, version in record.versions.items()), "small")
    return page.html()


def _state(page: Page, record: Record) -> None:
    """The model and the problem. A result that was saved without them has only its scenario's keys."""
    if model := record.statement.get("model"):
        page.heading("The model" + f": {model['name']}" * bool(model["name"]))
        page.markup(model_html(model))
        if record.calendar:
            page.paragraph(f"Time is in {record.calendar['unit']} since {record.calendar['origin']}.")
    scenario, lines = record.scenario or {}, record.statement.get("problem", [])
    keys = {} if lines else {key: value for key, value in scenario.get("problem", {}).items() if value}
    given = {**({} if model else scenario.get("parameters", {})), **keys}
    rows = [[key.replace("_", " ") if key in keys else key, nested(value)] for key, value in given.items()]
    if lines or rows:
        page.heading("The problem")
    if lines:
        typeset = html_of((Line(*line) for line in lines[:_LINES]), record.statement["start"])
        page.markup(f'<div class="scroll">{typeset}</div>')
    if len(lines) > _LINES:
        page.paragraph(f"And {len(lines) - _LINES} more lines, which the scenario below has.")
    if rows:
        page.table(["given", "value"], rows[:_LINES])


def _sensitivities(page: Page, record: Record) -> None:
    if not (slopes := record.results.get("sensitivities")):
        return
    page.heading("How the optimum moves with each parameter")
    chosen = " For a design it is zero, up to rounding, unless a bound binds." * bool(record.results.get("design"))
    page.paragraph(f"The derivative of the best objective with respect to the parameter.{chosen}", "small")
    rows = [[name, slope, record.labels.get(name, "")] for name, slope in slopes.items()]
    common = [row for row in rows if not row[0].endswith("]")]
    shown = rows if len(rows) - len(common) <= _BY_GROUP else common
    page.table(["parameter", "derivative", "meaning"], shown, 4, noted=True)
    if len(rows) - len(common) > _BY_GROUP:
        page.paragraph(f"result.json has {len(rows) - len(common)} more, of single groups.")
