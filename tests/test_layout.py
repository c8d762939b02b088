import re

LAYERS = """errors results files resources constants options monitor jit randomness language compiler chains numerical
    importance simulation scouting guided estimation report api cli __main__"""


def test_imports_go_one_way(root):
    rank = {name: position for position, name in enumerate(LAYERS.split())}
    package, upward = root / "bluemoon", set()
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        imported = re.findall(r"from bluemoon\.(\w+)", path.read_text())
        upward |= {(own, other) for other in imported if rank[other] > rank[own]}
    assert upward <= {("results", "report")}  # for display in a notebook
