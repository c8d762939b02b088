"""The models that come with bluemoon."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def examples() -> dict[str, Path]:
    """The path of each bundled model, by its name without the extension.

    >>> bluemoon.load(bluemoon.examples()["five_states"])
    <Model: DTMC over x>
    """
    # A wheel holds them inside the package, and a checkout beside it.
    folder = next(path for path in (_PACKAGE / "prism_models", _PACKAGE.parent / "prism_models") if path.is_dir())
    return {path.stem: path for path in sorted(folder.iterdir()) if path.suffix in (".prism", ".sa")}
