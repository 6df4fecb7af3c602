import ast
import graphlib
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


def statements(node):
    """Every statement that runs, inside functions too."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield child
            yield from statements(child)


def imports(root):
    """The modules of epiopt that each of its modules imports."""
    paths = {name: path for name, path in sources(root).items() if path.suffix == ".py"}
    modules = {name: name.removesuffix(".py").removesuffix("/__init__").replace("/", ".") for name in paths}
    graph = {}
    for name, path in paths.items():
        found = graph[modules[name]] = set()
        for node in statements(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                base = ".".join([*(name.split("/")[: -node.level] if node.level else []), *filter(None, [node.module])])
                found |= {full if (full := f"{base}.{a.name}") in modules.values() else base for a in node.names}
            elif isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
    return {module: found & graph.keys() for module, found in graph.items()}


def test_imports_point_one_way(root):
    def rank(module):
        layer = [*module.split("."), ""][1]
        return LAYERS.index(layer if layer in LAYERS else "epiopt")

    for module, imported in imports(root).items():
        assert all(rank(other) <= rank(module) for other in imported), f"{module} imports from a higher layer"


def test_no_files_import_one_another_in_a_circle(root):
    graph = imports(root)
    assert "epiopt.cli.commands" in graph["epiopt.cli.main"]
    assert set(graphlib.TopologicalSorter(graph).static_order()) == graph.keys()


def test_the_wheel_holds_the_tree_and_needs_no_links(root, tmp_path):
    for path in [*sources(root).values(), *(root / name for name in ("pyproject.toml", "README.md", "LICENSE"))]:
        (tmp_path / path.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, tmp_path / path.relative_to(root))
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, check=True, capture_output=True
    )
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == set(sources(root))
