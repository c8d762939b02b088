"""--examples: listing the bundled models, or copying them."""

from pathlib import Path

from bluemoon.api.bundled import examples
from bluemoon.cli.console import Console
from bluemoon.cli.help import columns
from bluemoon.errors import FileError
from bluemoon.support.files import writing


def list_examples(console: Console) -> None:
    summaries = [
        (path.name, " ".join(path.read_text().split("\n//\n")[0].replace("//", "").split()))
        for path in examples().values()
    ]
    console.write([columns(summaries), "\nCopy them with: bluemoon --examples FOLDER\n"])


def copy_examples(folder: Path, console: Console) -> None:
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
