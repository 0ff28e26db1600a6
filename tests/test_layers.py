import ast
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "streambandit"
PLAIN_DATA, LEARNING, BANDIT, STREAM, USES, CLI = range(6)
LAYERS = {
    **dict.fromkeys(["errors", "limits", "memory_limit", "settings", "summary"], PLAIN_DATA),
    "learning": LEARNING,
    "stream": STREAM,
    **dict.fromkeys(["kafka", "evaluation", "simulation", "logs", "report", "river"], USES),
    **dict.fromkeys(["cli", "__main__", "__init__"], CLI),
}


def imported_parts(source):
    for node in ast.walk(ast.parse(source.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "streambandit" and name[1:])


def test_imports_point_one_way():
    upward = [
        f"{source.relative_to(PACKAGE)} imports {part}"
        for source in PACKAGE.rglob("*.py")
        for part in imported_parts(source)
        if part != "__version__"
        and LAYERS.get(part, BANDIT)
        > LAYERS.get(source.relative_to(PACKAGE).parts[0].removesuffix(".py"), BANDIT)
    ]
    assert upward == []
