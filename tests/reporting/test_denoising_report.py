from pathlib import Path

import pytest

from clsgd_lightning.reporting.denoising import DenoisingReport
from clsgd_lightning.restoration.files import Sample


@pytest.mark.parametrize(("rate", "players"), [(8000, 3), (None, 0)])
def test_sounds_and_points_are_reported_with_what_was_removed(rng, rate, players):
    after = 0.1 * rng.standard_normal((4000, 2))
    report = DenoisingReport(Path("report.html"))
    report.add("take", Sample(after + 0.25 * rng.choice([-1, 1], after.shape), after, "white noise", rate))
    report.write(["other: damaged"])
    page = Path("report.html").read_text()
    assert "<td>0.25</td>" in page and "other: damaged" in page and page.count("<audio") == players
