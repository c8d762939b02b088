"""The models that come with bluemoon."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def examples() -> dict[str, Path]:
    """List the models that come with bluemoon.

    Returns
    -------
    dict of str to pathlib.Path
        The path of each model, by its name without the extension.

    Examples
    --------
    >>> bluemoon.load(bluemoon.examples()["five_states"])
    <Model: DTMC over x>
    """
    folder = _PACKAGE / "prism_models"  # where a wheel holds them
    if not folder.is_dir():
        folder = _PACKAGE.parent / "prism_models"  # where a checkout does
    return {path.stem: path for path in sorted(folder.iterdir()) if path.suffix in (".prism", ".sa", ".dft")}
