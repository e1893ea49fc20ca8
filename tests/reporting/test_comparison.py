"""A sweep ends in tables and figures, with its failures."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import CLSGD_STEPS, FEW_POINTS

from clsgd_lightning.cli.main import main
from clsgd_lightning.reporting.comparison import _figures
from clsgd_lightning.reporting.runs import RunSummary, find_runs


@pytest.mark.slow
def test_a_sweep_with_seeds_and_failures(clsgd, refused, capsys, monkeypatch):
    settings = ["experiment=paper_spiral", *FEW_POINTS, *CLSGD_STEPS, "denoiser.method=posterior", "logger=csv"]
    settings = [word for word in settings if not word.startswith("batch.points")]
    swept = ["algorithm=paper_1,paper_2", "batch.points=1,64", "seed=0,1"]
    with pytest.raises(SystemExit), monkeypatch.context() as patch:
        patch.setattr("clsgd_lightning.reporting.figures.png", lambda figure: b"")  # the comparison draws its own
        main(["train", "-m", *settings, *swept, "hydra.sweep.dir=s"])
    assert capsys.readouterr().err.count("Warning: job") == 4

    printed = clsgd("compare", "s")
    gains = [json.loads(Path(f"s/{job}/metrics.json").read_text())["validation_snr_gain_db"] for job in (2, 3)]
    assert f"{np.mean(gains):.2f} ± {np.std(gains, ddof=1):.2f}" in printed
    assert "4 without a result" in printed and "batch.points must be at least 2" in printed

    table = pd.read_csv("s/comparison.csv")
    assert list(table["status"] == "failed") == [True, True, False, False] * 2
    np.testing.assert_allclose(table["validation gain, dB"][2:4], gains, atol=1e-4)
    page = Path("s/comparison.html").read_text()
    assert all(caption in page for caption in ("as a grid", "Training curves", "The learned densities"))
    assert Path("s/comparison.pdf").read_bytes().count(b"/Type /Page ") == page.count("<img")

    clsgd("compare", "s")
    Path("notes.csv").write_text("mine")
    assert "--overwrite" in refused("compare", "s", "-o", "notes.html")


def test_error_bars_over_seeds_and_the_raw_data_as_a_level():
    def run(score, **settings):
        return RunSummary(Path("run"), "ok", settings, 1.0, {"gain": score})

    runs = [
        run(np.log10(size) + seed, recipe="synthesis", size=size, seed=seed) for size in (10, 100) for seed in (0, 1)
    ]
    runs += [run(5 + seed, recipe="direct", size=7, seed=seed) for seed in (0, 1)]
    axes = _figures(runs)["gain"].axes[0]
    ((line, _, (bars,)),) = axes.containers
    np.testing.assert_allclose(line.get_xydata(), [[10, 1.5], [100, 2.5]])
    np.testing.assert_allclose([np.ptp(bar[:, 1]) for bar in bars.get_segments()], 2 * 0.5**0.5)
    assert [text.get_text() for text in axes.get_legend().texts] == ["from the raw data"]
    assert list(axes.lines[-1].get_ydata()) == [5.5, 5.5]


def test_a_run_on_the_raw_data_claims_no_sketch():
    for recipe in ("direct", "synthesis"):
        settings = {"recipe": recipe, "algorithm": "naive", "sketch.size": 100}
        metrics = {"status": "ok", "settings": settings, "seconds": {"train": 1}, "evaluation": []}
        Path(recipe).mkdir()
        Path(recipe, "metrics.json").write_text(json.dumps(metrics | {"validation_snr_gain_db": 1}))
    direct, sketched = find_runs([Path("direct"), Path("synthesis")])
    assert direct.settings == {"recipe": "direct"} and sketched.settings == settings


def test_lines_of_one_colour_differ_in_their_markers_and_no_legend_hides_them():
    swept = product(("naive", "unbiased"), (10, 100), (2, 16))
    runs = [RunSummary(Path("run"), "ok", {"a": a, "m": m, "every": every}, 1.0, {"gain": m}) for a, m, every in swept]
    figure = _figures(runs)["gain"]
    figure.draw_without_rendering()
    for axes in figure.axes[:3]:
        assert len({(bars[0].get_color(), bars[0].get_marker()) for bars in axes.containers}) == 4
        assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())
