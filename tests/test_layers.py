"""The package's shape: which way imports point, and how large a folder may grow."""

import ast
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "streambandit"
PLAIN_DATA, LEARNING, MODEL, BANDIT, STREAM, USES, CLI = range(7)
LAYERS = {
    **dict.fromkeys(["errors", "limits", "settings", "summary", "wall_clock"], PLAIN_DATA),
    "learning": LEARNING,
    "model": MODEL,
    "bandit": BANDIT,
    **dict.fromkeys(["stream", "warm_up"], STREAM),
    **dict.fromkeys(["kafka", "evaluation", "simulation", "logs", "report", "river", "web"], USES),
    **dict.fromkeys(["cli", "__main__", "__init__"], CLI),
}


def imports_in(package):
    """Pairs of paths, with no suffix: a module, and one that it imports, in a function or not."""
    for source in package.rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for top, *path in ((prefix + alias.name).split(".") for alias in node.names):
                    while path and not package.joinpath(*path).with_suffix(".py").exists():
                        path.pop()
                    if top == package.name and path:
                        yield source.relative_to(package).with_suffix("").parts, tuple(path)


def check_for_circles(package, depth):
    graph = defaultdict(set)
    for module, imported in imports_in(package):
        if module[:depth] != imported[:depth]:
            graph[module[:depth]].add(imported[:depth])
    TopologicalSorter(graph).prepare()


def test_imports_point_down():
    assert [(a, b) for a, b in imports_in(PACKAGE) if LAYERS[b[0]] > LAYERS[a[0]]] == []


@pytest.mark.slow
@pytest.mark.parametrize("depth", [1, None], ids=["packages", "modules"])
def test_no_imports_go_in_a_circle(depth, tmp_path):
    check_for_circles(PACKAGE, depth)
    for name, other in [("logs", "kafka"), ("kafka", "logs")]:
        (tmp_path / name).mkdir()
        (tmp_path / name / "part.py").write_text(f"from {tmp_path.name}.{other}.part import thing")
    with pytest.raises(CycleError):
        check_for_circles(tmp_path, depth)


def test_only_the_jit_folder_imports_numba():
    users = [each for each in PACKAGE.rglob("*.py") if "import numba" in each.read_text()]
    assert {each.parent.name for each in users} == {"jit"}


def test_no_folder_has_more_than_15_modules():
    sizes = Counter(each.parent for each in PACKAGE.rglob("*.py") if each.stem != "__init__")
    assert max(sizes.values()) <= 15
