import re
import runpy
import tomllib
from pathlib import Path

import pytest

import epiopt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def assert_among(shown, printed):
    """Each line that a page shows was printed, with the same words and nearly the same numbers."""

    def parts(line):
        return "".join(NUMBER.sub("#", line).split()), [float(number) for number in NUMBER.findall(line)]

    for line in shown:
        words, numbers = parts(line)
        assert (words, pytest.approx(numbers, rel=5e-3, abs=1e-8)) in map(parts, printed), (line, printed)


@pytest.mark.parametrize("name", ["lockdown", "vaccination"])
def test_an_example_gives_one_answer_as_a_file_and_as_a_script(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = epiopt.run(ROOT / "examples" / f"{name}.toml")
    solution = runpy.run_path(ROOT / "examples" / f"{name}.py")["solution"]
    assert solution.objective == pytest.approx(record.results["objective"], rel=1e-5)
    assert not record.results["warnings"]
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_in_the_manual_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(r"^```(python|toml|output)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language == "output":
            assert_among(code.splitlines(), printed.splitlines())
        elif "task" in (content := tomllib.loads(code)):
            record = epiopt.run(content)
            assert record.status == "verified"
            printed = repr(record)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
