"""--examples: listing the bundled models, or copying them."""

from pathlib import Path

from bluemoon.api.bundled import examples
from bluemoon.cli.console import Console
from bluemoon.cli.help import HelpEntry, columns
from bluemoon.errors import FileError
from bluemoon.support.files import writing


def list_examples(console: Console) -> None:
    entries = [HelpEntry(usage=path.name, meaning=_summary_of(path)) for path in examples().values()]
    console.write([columns(entries), "\nCopy them with: bluemoon --examples FOLDER\n"])


def _summary_of(model_file: Path) -> str:
    """The first paragraph of the comment that a bundled model begins with, as one line."""
    first_paragraph, _, _ = model_file.read_text().partition("\n//\n")
    return " ".join(first_paragraph.replace("//", "").split())


def copy_examples(folder: Path, console: Console) -> None:
    """Copy the bundled models into the folder, but never over a file that is there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in examples().values():
            target = folder / path.name
            if not target.exists():
                with writing(target) as stream:
                    stream.write(path.read_text())
            elif target.read_bytes() != path.read_bytes():
                console.complain("Note", f"{target} differs from the bundled model, and is left as it is")
    except OSError as error:
        raise FileError(f"cannot copy the examples there: {str(error.strerror).lower()}", file=str(folder)) from None
    console.write([f"{len(examples())} models are in {folder}. Each begins with commands to try.\n"])
