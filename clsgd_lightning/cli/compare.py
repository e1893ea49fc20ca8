"""`clsgd compare`."""

import argparse

from clsgd_lightning.errors import UserError
from clsgd_lightning.reporting.comparison import comparison_table, find_runs, write_comparison


def run(options: argparse.Namespace) -> None:
    runs = find_runs(options.inputs)
    page = options.output or options.inputs[0] / "comparison.html"
    if page.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"-o must name an .html file, not {page}.")
    print(comparison_table(runs))
    write_comparison(page, runs)
    print(f"Page: {page}")
