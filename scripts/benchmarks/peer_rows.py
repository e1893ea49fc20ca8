"""Rows from another library. drawn_rows.py runs this in that library's own environment, whose pins clash with ours."""

import json
import sys

import pandas as pd


def from_mostlyai(rows, settings):
    from mostlyai.engine import TabularARGN

    return TabularARGN(random_state=0, device="cpu", **settings).fit(rows).sample(len(rows))


def from_sdv(rows):
    """With the synthesizer that its manual starts with, and the types that it finds."""
    from sdv.metadata import Metadata
    from sdv.single_table import GaussianCopulaSynthesizer

    synthesizer = GaussianCopulaSynthesizer(Metadata.detect_from_dataframes({"rows": rows}))
    synthesizer.fit({"rows": rows})
    return synthesizer.sample(len(rows))["rows"]


def from_dpmm(rows, method, bounds, settings):
    from dpmm.pipelines import AIMPipeline, MSTPipeline

    domain = {}
    for name, bound in bounds.items():
        is_words = isinstance(bound[0], str)
        domain[name] = {"categories": bound} if is_words else {"lower": bound[0], "upper": bound[1]}
        rows[name] = rows[name].astype("category") if is_words else rows[name]
    pipeline = {"MST": MSTPipeline, "AIM": AIMPipeline}[method](delta=1e-6, n_jobs=1, **settings)
    pipeline.fit(rows, domain)
    return pipeline.generate(n_records=len(rows))


if __name__ == "__main__":
    source, target, method = sys.argv[1:4]
    bounds, settings = map(json.loads, sys.argv[4:])
    rows = pd.read_csv(source, keep_default_na=False, na_values=[""])
    if method in ("MST", "AIM"):
        drawn = from_dpmm(rows, method, bounds, settings)
    else:
        drawn = from_sdv(rows) if method == "SDV" else from_mostlyai(rows, settings)
    drawn[rows.columns].to_csv(target, index=False)
