"""Rows drawn from sketches of real tables, beside other synthetic tables. Finished work is reused."""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import CLSGD, hardware, markdown, publish, run_measured, spread, train
from row_scores import Scores, Table

from clsgd_lightning import Privacy, load_prior, merge, sketch_dataset
from clsgd_lightning.evaluation.draws import drawn_rows_auc
from clsgd_lightning.formats.tables.frames import open_table
from clsgd_lightning.signals import ArrayDataset

TABLES = ("census", "bikes", "diamonds", "housing")
EXPORTS = ("birds", "loans", "census")
PRIVATE = ("census", "bikes", "housing")
RECIPES = {
    "**the sketch**": [],
    "the same, before CL-SGD": ["trainer.max_steps=1", "optimizer.learning_rate=1e-9", "optimizer.matrix_rate=null"],
    "the sketch, `recipe=mixture`": ["recipe=mixture"],
    "the raw rows, `recipe=direct`": ["recipe=direct"],
}
# dpmm spends `proc_epsilon` on its bins.
BINNINGS = [{"epsilon": 0.9, "proc_epsilon": 0.1}, {"epsilon": 0.9, "proc_epsilon": 0.1, "n_bins": 16}]
PEER_SETTINGS = {
    "TabularARGN": [{"value_protection": False, "enable_flexible_generation": False}],
    "MST": [*BINNINGS, {"epsilon": 0.8, "proc_epsilon": 0.2, "n_bins": 32}],
    "AIM": BINNINGS,
}
GRIDS = (16, 64, 512)


def prior_of(table, folder, *overrides):
    train(folder, *table.settings, *overrides)
    return load_prior(folder / "prior.safetensors")


def peer_scores(table, method, python, folder):
    """Each score is the best over the peer's settings."""
    scores = []
    for index, settings in enumerate(PEER_SETTINGS[method]):
        target = folder / f"{table.name}-{method}-{index}.csv"
        if not target.exists():
            arguments = [table.path, target, method, json.dumps(table.bounds), json.dumps(settings)]
            subprocess.run([python, Path(__file__).with_name("peer_rows.py"), *arguments], check=True)
        scores.append(table.scores(pd.read_csv(target)))
    return Scores(*np.min(scores, axis=0)[:2], np.max(scores, axis=0)[2])


def exact(tables, options):
    rows = [["the real rows", *(f"– / – / {table.scores(table.train).use:.3f}" for table in tables)]]
    gains = []
    for index, (name, overrides) in enumerate(RECIPES.items()):
        priors = {table: prior_of(table, options.output / f"{table.name}-{index}", *overrides) for table in tables}
        rows.append([name, *(table.scores_of(prior) for table, prior in priors.items())])
        gains.append([name, *(f"{table.gain_of(prior):.2f}" for table, prior in priors.items())])
    if options.mostlyai:
        peers = (peer_scores(table, "TabularARGN", options.mostlyai, options.output) for table in tables)
        rows.append(["the raw rows, TabularARGN", *peers])
    names = [f"`{table.name}`" for table in tables]
    return markdown(["pairs / told / use", *names], rows) + "\n" + markdown(["gain in denoising, dB", *names], gains)


def private(tables, options):
    tables = [table for table in tables if table.name in PRIVATE]

    def ours(table):
        bounds = ",".join(f"{name}:{json.dumps(bound)}" for name, bound in table.bounds.items())
        settings = "privacy.epsilon=1", f"privacy.bounds={{{bounds}}}"
        priors = (prior_of(table, options.output / f"{table.name}-private-{n}", *settings) for n in range(3))
        return Scores(*np.mean([table.scores_of(prior) for prior in priors], axis=0))

    rows = [["**a private sketch,** the mean of three", *map(ours, tables)]]
    for method in ("MST", "AIM") if options.dpmm else ():
        rows.append([method, *(peer_scores(table, method, options.dpmm, options.output) for table in tables)])
    return markdown(["at ε = 1", *(f"`{table.name}`" for table in tables)], rows)


def sites(tables, options):
    """Each site sketches its own rows of `census`, with nothing agreed."""
    table = tables[0]
    shuffled = table.train.sample(frac=1, random_state=0)

    def thirds(rows, count=3):
        return [rows.iloc[places] for places in np.array_split(np.arange(len(rows)), count)]

    sectors = np.select([shuffled["work"] == "Private", shuffled["work"].str.endswith("gov")], [0, 1], 2)
    cuts = {
        "three, cut by age": thirds(shuffled.sort_values("age", kind="stable")),
        "three, cut by `work`": [rows for _, rows in shuffled.groupby(sectors)],
        "three, cut at random": thirds(shuffled),
        "twelve, cut at random": thirds(shuffled, 12),
    }

    def prior(name, parts, privacy):
        folder = options.output / f"sites-{name}-{bool(privacy)}"
        if not (path := folder.with_suffix(".safetensors")).exists():
            merge([sketch_dataset(rows, privacy=privacy, progress=False) for rows in parts]).save(path)
        train(folder, f"sketch.file={path}")
        return load_prior(folder / "prior.safetensors")

    def scores(number, parts, privacy, repeat):
        return table.scores_of(prior(f"{number}-{repeat}", parts, privacy))

    def apart(parts, privacy):
        drawn = (prior(f"alone-{n}", [rows], privacy).sample_frame(len(rows), seed=n) for n, rows in enumerate(parts))
        return table.scores(pd.concat(drawn, ignore_index=True))

    budget, lines = Privacy(1, bounds=table.bounds), []
    for number, (name, parts) in enumerate(cuts.items()):
        private = Scores(*np.mean([scores(number, parts, budget, repeat) for repeat in range(3)], axis=0))
        lines.append([name, scores(number, parts, None, 0), private])
    lines.append(["the twelve, with a prior for each; one run", apart(parts, None), apart(parts, budget)])
    return markdown(["the sites of `census`", "exact", "each at ε = 1, the mean of three"], lines)


def exports(tables, options):
    """Tables as they are kept, with no settings. A fifth of each is held back, and `clsgd evaluate` scores on that."""
    lines = {"**the sketch**": [], "SDV's defaults": [], "TabularARGN": []}
    for name in EXPORTS:
        source = tables[0].path if name == "census" else options.data / name / f"{name}.csv"
        rows = pd.read_csv(source, dtype=str, keep_default_na=False).sample(frac=1, random_state=0)
        known, held = (options.output / f"{name}-{part}.csv" for part in ("known", "held"))
        rows[len(rows) // 5 :].to_csv(known, index=False)
        rows[: len(rows) // 5].to_csv(held, index=False)
        layout = ArrayDataset(known).layout

        def cell(drawn, seconds, held=held, layout=layout):
            real, own = (
                x.all_rows(x.places_like(layout.columns, layout.fields), layout.fields)
                for x in map(open_table, (held, drawn))
            )
            kept = 1 - np.any([np.zeros(len(own), bool), *(rule.broken(own) for rule in layout.rules)], axis=0).mean()
            return f"{drawn_rows_auc(real, own, layout):.3f} / {kept:.1%} / {seconds:.0f} s"

        folder, drawn = options.output / f"{name}-export", options.output / f"{name}-drawn.csv"
        seconds = train(folder, f"dataset.path={known}", f"sketch.cache={folder}")["all_seconds"]
        seconds += run_measured(
            [*CLSGD, "sample", folder / "prior.safetensors", "-n", len(rows), "-o", drawn, "--overwrite"]
        )[0]
        lines["**the sketch**"].append(cell(drawn, seconds))
        for label, method, python in (
            ("SDV's defaults", "SDV", options.sdv),
            ("TabularARGN", "TabularARGN", options.mostlyai),
        ):
            drawn, cost = (options.output / f"{name}-export-{method}{suffix}" for suffix in (".csv", ".json"))
            if python and not cost.exists():
                arguments = [known, drawn, method, "{}", json.dumps(PEER_SETTINGS.get(method, [{}])[0])]
                cost.write_text(
                    json.dumps(run_measured([python, Path(__file__).with_name("peer_rows.py"), *arguments])[0])
                )
            lines[label].append(cell(drawn, json.loads(cost.read_text())) if cost.exists() else "")
    header = ["told / rows that keep every rule / time", *(f"`{name}`" for name in EXPORTS)]
    return markdown(header, [[label, *cells] for label, cells in lines.items() if any(cells)]) + f"\n{hardware()}.\n"


def estimators(tables, options):
    table = Table(options.data, "bikes")

    def cell(algorithm, points):
        scores = []
        for seed in range(3):
            settings = f"algorithm={algorithm}", f"batch.points={points}", f"seed={seed}", "trainer.max_steps=500"
            folder = options.output / f"{algorithm}-{points}-{seed}"
            scores.append(table.scores_of(prior_of(table, folder, *settings, "fallback=false")))
        _, told, use = np.transpose(scores)
        return f"{spread(told)} / {spread(use)}"

    rows = [[algorithm, *(cell(algorithm, points) for points in GRIDS)] for algorithm in ("naive", "unbiased")]
    return markdown(["told / use", *(f"P = {points}" for points in GRIDS)], rows)


def generated_tables():
    """Half of the columns are skewed, and a quarter are whole numbers."""
    rng = np.random.default_rng(0)

    def numbers(count, width):
        rows = rng.standard_normal((count, width)) @ rng.standard_normal((width, width)) / width**0.5
        rows += 2 * rng.standard_normal((6, width))[rng.integers(6, size=count)]
        rows[:, : width // 2] = np.exp(rows[:, : width // 2] / 2)
        rows[:, -width // 4 :] = np.rint(10 * rows[:, -width // 4 :])
        return pd.DataFrame(rows).add_prefix("c")

    yield "a million rows of 20 columns", numbers(1_000_000, 20), []
    yield "20,000 rows of 100 columns", numbers(20_000, 100), []
    rows = numbers(50_000, 8)
    rows["c4"] = pd.qcut(rows["c4"], 1000, labels=False).map("w{}".format)
    yield "50,000 rows with a column of 1,000 words", rows, ["dataset.types={c4:words}"]


def costs(tables, options):
    def cost(name, settings, count):
        with tempfile.TemporaryDirectory() as folder:  # so that the sketch is made, and not found
            places = f"sketch.cache={folder}/cache", f"hydra.run.dir={folder}/run"
            training = run_measured([*CLSGD, "train", *settings, *places])
            prior = f"{folder}/run/prior.safetensors"
            drawing = run_measured([*CLSGD, "sample", prior, "-n", count, "-o", f"{folder}/drawn.csv"])
        return [name, *(f"{seconds:.0f} s, {peak:.2f} GB" for seconds, peak in (training, drawing))]

    lines = [cost(f"`{tables[0].name}`", tables[0].settings, len(tables[0].train))]
    source = options.output / "generated.csv"
    for name, rows, settings in generated_tables():
        rows.to_csv(source, index=False, float_format="%.6g")
        lines.append(cost(f"{name}, generated", [f"dataset.path={source}", *settings], len(rows)))
    return markdown(["as CSV", "`clsgd train`", "`clsgd sample`, as many rows"], lines) + f"\n{hardware()}.\n"


if __name__ == "__main__":
    parts = {
        "exact": exact,
        "exports": exports,
        "private": private,
        "sites": sites,
        "costs": costs,
        "estimators": estimators,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds census/ and the others")
    parser.add_argument("--dpmm", help="the Python of an environment with dpmm")
    parser.add_argument("--sdv", help="the Python of an environment with sdv")
    parser.add_argument("--mostlyai", help="the Python of an environment with mostlyai-engine")
    parser.add_argument("--only", nargs="+", choices=parts, default=["exact", "exports", "private", "sites", "costs"])
    parser.add_argument("--output", type=Path, default=Path("outputs/drawn_rows"))
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    tables = [Table(options.data, name) for name in TABLES]
    for name in options.only:
        publish(options.page, f"rows, {name}", parts[name](tables, options))
