"""`clsgd compare`."""

import argparse

from clsgd_lightning.reporting.comparison import comparison_table, find_runs, write_comparison
from clsgd_lightning.reporting.html import require_page_name


def run(arguments: argparse.Namespace) -> None:
    runs = find_runs(arguments.inputs)
    page = arguments.output or arguments.inputs[0] / "comparison.html"
    require_page_name(page, "-o")
    print(comparison_table(runs))
    write_comparison(page, runs)
    print(f"Page: {page}")
