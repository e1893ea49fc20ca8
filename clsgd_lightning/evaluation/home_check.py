"""What only the owner of a table can check of drawn rows, since it takes all of the real ones."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from scipy.stats import rankdata

from clsgd_lightning.errors import UserError
from clsgd_lightning.evaluation.draws import Draws, compared
from clsgd_lightning.formats.cells.coding import written
from clsgd_lightning.formats.cells.texts import flags, texts_of
from clsgd_lightning.formats.fields import OTHER
from clsgd_lightning.formats.tables.frames import open_table
from clsgd_lightning.formats.tables.reading import Table, places_of
from clsgd_lightning.signals.arrays import ArrayDataset

_MOST_DRAWN = 100_000  # rows that are compared
_MEASURED_ROWS = 1000  # of each table, whose nearest real rows are looked for
_NEAR = 0.05  # of the real rows, which lie closest to another
_MOST_TOO_NEAR = 0.1  # of the drawn rows, beyond the real ones' share
_RARE = 0.02  # of the rows
_MOST_RATIO = 3.0  # between a rare group's drawn and real shares
_MOST_OFF_STEPS = 0.005


@dataclass(frozen=True)
class HomeCheck:
    """`nearest` are the distances to the nearest other real row, of some real rows and of some drawn ones."""

    draws: Draws
    rare_groups: list[dict[str, Any]]
    broken: list[dict[str, Any]]
    nearest: tuple[np.ndarray, np.ndarray]

    def as_dict(self) -> dict[str, Any]:
        draws, labels = self.draws, self.draws.layout.labels
        assert draws.real is not None
        gaps = zip(np.isnan(draws.real).mean(axis=0), np.isnan(draws.drawn).mean(axis=0), strict=True)
        columns = [
            {"name": name, "type": str(field), "distance": distance, "real_gaps": real, "drawn_gaps": drawn}
            for name, field, distance, (real, drawn) in zip(
                labels, draws.layout.fields, draws.distances, gaps, strict=True
            )
        ]
        pairs = [{"columns": [labels[a], labels[b]], "distance": distance} for a, b, distance in draws.pairs[:10]]
        facts = {"status": "failed" if draws.faults else "ok", "faults": draws.faults, "scores": draws.scores}
        return facts | {
            "columns": columns,
            "furthest_pairs": pairs,
            "rare_groups": self.rare_groups,
            "rules": self.broken,
        }


def _rare_groups(draws: Draws) -> list[dict[str, Any]]:
    """Returns the rare words' shares, those that are furthest off first."""
    assert draws.real is not None
    groups = []
    for place, words in draws.layout.words.items():
        real, drawn = (
            np.bincount(x[np.isfinite(x)].astype(int), minlength=len(words))
            for x in (draws.real[:, place], draws.drawn[:, place])
        )
        ratio = len(draws.drawn) / len(draws.real)
        for code in np.flatnonzero((real < _RARE * len(draws.real)) & (not draws.layout.fields[place].is_made_up)):
            expected = real[code] * ratio
            surprise = abs(drawn[code] - expected) / math.sqrt(1 + (expected + drawn[code]) * (1 + ratio) / 2)
            shares = {"real": real[code] / len(draws.real), "drawn": drawn[code] / len(draws.drawn)}
            groups.append((surprise, {"column": draws.layout.labels[place], "word": words[code], **shares}))
    groups.sort(key=lambda entry: -entry[0])
    for surprise, group in groups[:1]:
        if surprise > 5 and max(group["real"], group["drawn"]) > _MOST_RATIO * min(group["real"], group["drawn"]):
            shares_text = f"{group['drawn']:.2%} of them, and {group['real']:.2%} of the real rows"
            draws.faults.append(f"{group['column']!r} is {group['word']!r} in {shares_text}")
    return [group for _, group in groups[:20]]


def _broken_rules(draws: Draws) -> list[dict[str, Any]]:
    """Returns each rule and each column's steps, with the share of the drawn rows that break it."""
    labels = draws.layout.labels
    rules = [{"rule": rule.text(labels), "broken": share} for rule, share in draws.rules]
    assert draws.real is not None
    for place, marginal in enumerate(draws.layout.marginals):
        real, drawn = (
            np.abs(marginal.rounded(x[:, place]) - x[:, place]) > 0.01 * marginal.steps.size
            for x in (draws.real, draws.drawn)
        )
        if marginal.steps.size and not marginal.words and not real.any():
            rule = f"{labels[place]} has steps of {marginal.steps.size:g}{' seconds' * marginal.field.is_time}"
            rules.append({"rule": rule, "broken": float(drawn.mean())})
            draws.faults += [f"{drawn.mean():.1%} of them break the rule that {rule}"] * bool(
                drawn.mean() > _MOST_OFF_STEPS
            )
    return sorted(rules, key=lambda rule: -rule["broken"])


def _nearest(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """A distance is the mean over the columns of the difference in rank, where another word or a gap counts as 1."""
    real, drawn, layout = draws.real, draws.drawn, draws.layout
    assert real is not None
    rng = np.random.default_rng(0)
    own = rng.permutation(len(real))[:_MEASURED_ROWS]
    both = np.vstack([real, rng.permutation(drawn)[:_MEASURED_ROWS]])
    places = [place for place, field in enumerate(layout.fields) if not field.is_made_up] or [0]
    ranks = np.where(
        [place in layout.words for place in range(layout.size)],
        both,
        rankdata(both, axis=0, nan_policy="omit") / len(both),
    )
    columns = torch.from_numpy(np.nan_to_num(ranks, nan=-9)[:, places].T.copy()).float()
    least = []
    for rows in torch.from_numpy(np.append(own, np.arange(len(real), len(both)))).split(16):
        distances = torch.zeros(len(rows), len(real))
        for column in columns:
            distances += (column[rows, None] - column[: len(real)]).abs_().clamp_max_(1)
        distances[rows[:, None] == torch.arange(len(real))] = torch.inf
        least.append(distances.amin(dim=1) / len(places))
    of_real, of_drawn = np.split(torch.cat(least).numpy(), [len(own)])

    near = np.quantile(of_real, _NEAR)
    shares = [float((distances <= near).mean()) for distances in (of_real, of_drawn)]
    draws.scores |= {"real_near_a_real_row": shares[0], "drawn_near_a_real_row": shares[1]}
    draws.scores |= {"real_copies": float((of_real == 0).mean()), "drawn_copies": float((of_drawn == 0).mean())}
    if shares[1] > shares[0] + _MOST_TOO_NEAR + 1 / math.sqrt(len(of_drawn)):
        draws.faults.append(
            f"{shares[1]:.0%} of them lie as close to a real row as only {shares[0]:.0%} of the real ones do"
        )
    return of_real, of_drawn


def _check_identifiers(draws: Draws, real: Table, drawn: Table) -> None:
    """Made-up values of a short shape meet real ones by chance, so ours are the measure."""
    for place, field in enumerate(draws.layout.fields):
        if field.is_made_up and field.numbering != "serial" and real.is_named and drawn.is_named:
            name = draws.layout.labels[place]
            known, found = (
                pa.concat_arrays([texts_of(block[places_of([name], x.labels, x.path)[0]]) for block in x.blocks()])
                for x in (real, drawn)
            )
            known = known.filter(pc.not_equal(known, "")).unique()
            by_chance = written(draws.drawn[:, place], field, np.random.default_rng(1), len(found))
            share, chance = (flags(pc.is_in(x, known)).mean() for x in (found, by_chance))
            draws.faults += [f"{share:.0%} of them hold a real value of {name!r}"] * bool(share > 2 * chance + 0.02)


def home_check(real: Path, drawn: Path, **reading: Any) -> HomeCheck:
    """Compares the rows of two files. `reading` holds arguments of `ArrayDataset`, for the real one."""
    dataset = ArrayDataset(real, **reading)
    layout, table = dataset.layout, open_table(drawn)
    if layout.columns and table.is_named:
        places_of(layout.columns, table.labels, drawn)
    # A word that no real row has is OTHER, and not a gap.
    words = {
        place: (*own, OTHER)
        for place, own in layout.words.items()
        if OTHER not in own and not layout.fields[place].is_made_up
    }
    layout = layout.with_words(words)
    rows = table.all_rows(table.places_like(layout.columns, layout.fields), layout.fields)
    if len(rows) < 10 or len(dataset.sample_of_rows()) < 10:
        raise UserError(f"{real} and {drawn} need ten rows each, at least, to be compared.")
    draws = compared(dataset.sample_of_rows(), rows[:: 1 + len(rows) // _MOST_DRAWN], layout, layout.rules)
    _check_identifiers(draws, dataset.tables[0], table)
    return HomeCheck(draws, _rare_groups(draws), _broken_rules(draws), _nearest(draws))
