"""The measurements behind docs/benchmarks.md. Each section yields the lines of a Markdown table."""
