from pathlib import Path

import pytest

from clsgd_lightning.reporting.denoising import DenoisingReport
from clsgd_lightning.signals.layout import Layout


@pytest.mark.parametrize(("layout", "players"), [(Layout("frames", 8, 8000), 3), (Layout("points", 2), 0)])
def test_sounds_and_points_are_reported_with_what_was_removed(rng, layout, players):
    after = 0.1 * rng.standard_normal((4000, 2))
    report = DenoisingReport(Path("report.html"), layout)
    report.add("take", after + 0.25 * rng.choice([-1, 1], after.shape), after, None)
    report.write(["other: damaged"])
    page = Path("report.html").read_text()
    assert "<td>0.25</td>" in page and "other: damaged" in page and page.count("<audio") == players
