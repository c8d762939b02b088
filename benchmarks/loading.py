"""Parsing, compiling and building generated models."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import header, row
from benchmarks.process import measure


def many_commands() -> Iterator[str]:
    yield header("commands", "seconds", "MB", "ms a command")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "walk.prism"
        for count in (10_000, 30_000, 100_000):
            commands = "".join(f"[] s={n} -> 0.3 : (s'={n + 1}) + 0.7 : (s'={max(n - 1, 0)});\n" for n in range(count))
            path.write_text(f"dtmc\nmodule walk\ns : [0..{count}];\n{commands}endmodule\n")
            measured = measure("bluemoon", path, {}, None, 600)
            yield row(
                f"{count:,}",
                f"{measured.seconds:.1f}",
                f"{measured.megabytes:.0f}",
                f"{1000 * measured.seconds / count:.2f}",
            )
