"""A real table, and how good drawn rows of it are."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import roc_auc_score

import clsgd_lightning as clsgd

HOUSING = [[-125, -114], [32, 42], [0, 55], [0, 40000], [0, 7000], [0, 40000], [0, 7000], [0, 16], [0, 510000]]
NOISE = 0.3  # of each column's deviation


class Scores(NamedTuple):
    pairs: float
    told: float
    use: float

    def __str__(self):
        return " / ".join(f"{value:.3f}" for value in self)


class Table:
    def __init__(self, data, name):
        self.name = name
        self.path = data / name / "train" / f"{name}.csv"
        self.train, self.test = pd.read_csv(self.path), pd.read_csv(data / name / "test" / self.path.name)
        self.numbers = list(self.train.select_dtypes("number"))
        self.words = {column: sorted(set(self.train[column])) for column in self.train if column not in self.numbers}

    @property
    def settings(self):
        return (f"dataset.path={self.path}",)

    @property
    def bounds(self):
        """What is taken as public."""
        if self.name == "housing":
            return dict(zip(self.train, HOUSING, strict=True))
        ranges = {column: self.train[column].agg(["min", "max"]).tolist() for column in self.numbers}
        return {column: (ranges | self.words)[column] for column in self.train}

    def typed(self, rows):
        known = {column: rows[column].where(rows[column].isin(words)) for column, words in self.words.items()}
        types = {column: pd.CategoricalDtype(words) for column, words in self.words.items()}
        return rows.assign(**known).astype(types | dict.fromkeys(self.numbers, float))

    def pair_distance(self, drawn):
        """The total variation between histograms of two columns, in tenths of each, as a mean over the pairs."""
        both = self.typed(pd.concat([self.train, drawn], ignore_index=True))
        for column in self.numbers:
            deciles = self.train[column].quantile(np.arange(1, 10) / 10, "lower").unique()
            both[column] = deciles.searchsorted(both[column])
        weights = pd.Series(np.repeat([1 / len(self.train), -1 / len(drawn)], [len(self.train), len(drawn)]))
        pairs = itertools.combinations(both, 2)
        return np.mean([weights.groupby([both[a], both[b]], dropna=False).sum().abs().sum() / 2 for a, b in pairs])

    def scores(self, drawn):
        distance = self.pair_distance(drawn)
        drawn, test = self.typed(drawn), self.typed(self.test)
        mixed = pd.concat([test.assign(is_drawn=0), drawn.sample(len(test), random_state=0).assign(is_drawn=1)])
        is_drawn = mixed.pop("is_drawn")
        judge = HistGradientBoostingClassifier(random_state=0).fit(mixed[::2], is_drawn[::2])
        told = roc_auc_score(is_drawn[1::2], judge.decision_function(mixed[1::2]))

        target = self.train.columns[-1]
        drawn = drawn.dropna(subset=target)
        kind = HistGradientBoostingClassifier if target in self.words else HistGradientBoostingRegressor
        model = kind(early_stopping=False, random_state=0).fit(drawn.drop(columns=target), drawn[target])
        answers = test.pop(target)
        use = (
            roc_auc_score(answers, model.decision_function(test))
            if target in self.words
            else model.score(test, answers)
        )
        return Scores(distance, told, use)

    def scores_of(self, prior):
        return self.scores(prior.sample_frame(len(self.train), seed=0))

    def gain_of(self, prior):
        """In dB, with noise on each column of numbers, and errors in units of that noise."""
        clean = self.test[:1500]
        sigma = NOISE * clean[self.numbers].std()
        noise = np.random.default_rng(0).standard_normal((len(clean), len(sigma)))
        noisy = clean.assign(**(clean[self.numbers] + noise * sigma.to_numpy()))
        errors = (clsgd.denoise(noisy, prior, dict(sigma))[self.numbers] - clean[self.numbers]) / sigma
        return 10 * np.log10(np.mean(noise**2) / np.mean(errors.to_numpy() ** 2))
