"""Rows from dpmm's MST or AIM. housing.py runs this in dpmm's own environment, whose pins clash with ours."""

import json
import sys

import pandas as pd
from dpmm.pipelines import AIMPipeline, MSTPipeline

if __name__ == "__main__":
    source, target, method, bounds, settings = sys.argv[1:]
    rows = pd.read_csv(source).astype(float)
    domain = {name: {"lower": low, "upper": high} for name, (low, high) in zip(rows, json.loads(bounds), strict=True)}
    pipeline = {"MST": MSTPipeline, "AIM": AIMPipeline}[method](delta=1e-6, n_jobs=1, **json.loads(settings))
    pipeline.fit(rows, domain)
    pipeline.generate(n_records=len(rows))[rows.columns].to_csv(target, index=False)
