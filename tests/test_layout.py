import ast
import shutil
import subprocess
import sys
import zipfile

LAYERS = ["models", "ocp", "equilibria", "epiopt"]


def sources(root):
    """Each file of the package, by its place in a wheel."""
    found = {}
    for layer in LAYERS:
        for path in (root / layer).rglob("*"):
            parts = path.relative_to(root).parts
            linked = layer == "epiopt" and parts[1] in LAYERS
            if path.is_file() and "__pycache__" not in parts and not linked:
                found["/".join(parts if layer == "epiopt" else ("epiopt", *parts))] = path
    return found


def test_imports_point_one_way(root):
    def rank(parts):
        return LAYERS.index(parts[1]) if len(parts) > 1 and parts[1] in LAYERS else len(LAYERS) - 1

    for name, path in sources(root).items():
        here = name.split("/")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if path.suffix == ".py" else ():
            if isinstance(node, ast.ImportFrom):
                base = (here[: -node.level] if node.level else []) + (node.module.split(".") if node.module else [])
                targets = [[*base, alias.name] for alias in node.names]
            else:
                targets = [alias.name.split(".") for alias in node.names] if isinstance(node, ast.Import) else []
            for target in targets:
                assert target[0] != "epiopt" or rank(target) <= rank(here), f"{name} imports {'.'.join(target)}"


def test_the_wheel_holds_the_tree_and_needs_no_links(root, tmp_path):
    for path in [*sources(root).values(), *(root / name for name in ("pyproject.toml", "README.md", "LICENSE"))]:
        (tmp_path / path.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, tmp_path / path.relative_to(root))
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, check=True, capture_output=True
    )
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == set(sources(root))
