"""`clsgd compare`."""

import argparse
import sys

from clsgd_lightning.formats.provenance import require_replaceable
from clsgd_lightning.reporting.comparison import caveats, companions_of, comparison_tables, write_comparison
from clsgd_lightning.reporting.html import require_page_name
from clsgd_lightning.reporting.run_densities import side_by_side_densities
from clsgd_lightning.reporting.runs import find_runs
from clsgd_lightning.runs.migrate import migrated_metrics


def run(arguments: argparse.Namespace) -> None:
    runs = find_runs(arguments.inputs, migrated_metrics)
    page = arguments.output or arguments.inputs[0] / "comparison.html"
    require_page_name(page, "-o")
    if not arguments.overwrite:
        require_replaceable(companions_of(page))
    print(*comparison_tables(runs), sep="\n\n")
    for caveat in caveats(runs):
        print(f"Warning: {caveat}", file=sys.stderr)
    densities = side_by_side_densities(runs)
    companions = write_comparison(page, runs, {"The learned densities, exp(−R)": densities} if densities else {})
    print(f"Page: {page}")
    print("Also:", *companions)
