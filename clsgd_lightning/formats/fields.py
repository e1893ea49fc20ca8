"""The type and the format of a table's column."""

from dataclasses import dataclass
from typing import Any

OTHER = "(other)"  # stands for the words that too few rows have
TYPES = ("number", "date", "duration", "words", "boolean", "id", "text", "empty")


def tupled(value: Any) -> Any:
    """Returns what JSON has made lists of, with tuples again."""
    return tuple(map(tupled, value)) if isinstance(value, list | tuple) else value


@dataclass(frozen=True)
class Field:
    """How the cells of a column become numbers, and numbers become cells again.

    type: one of `TYPES`. A date is held as the time since 1970 in UTC, and a word as its place among the `words`.
    words: for an id or a text, the shapes that made-up values take.
    form, negative: of a number, such as "${}" and "(${})". A date has `strftime`'s form, and a duration `format`'s.
    decimals: how many are written, or −1 for as few as it takes.
    marks: the decimal mark, and then that of thousands if they are grouped.
    unit: the seconds in one unit of a date or a duration.
    limits: the number that stands for each cell such as "<0.6".
    gaps: how a missing value is spelled, with the share of each spelling.
    offsets: a time's offset from UTC, as it is written, in equal parts of the year.
    numbering: "unique" if no id repeats, or "serial" if ids count the rows.
    stored, dtype: its type in Arrow, and in the pandas frame that it came from.
    categories: the order of those of a pandas column, if they have one.
    is_named_by_a_number: in pandas, where a name need not be text.
    """

    type: str = "number"
    words: tuple[str, ...] = ()
    form: str = ""
    negative: str = ""
    decimals: int = -1
    marks: str = "."
    unit: float = 1.0
    limits: tuple[tuple[float, str], ...] = ()
    gaps: tuple[tuple[str, float], ...] = ()
    offsets: tuple[str, ...] = ()
    numbering: str = ""
    stored: str = ""
    dtype: str = ""
    categories: tuple[str, ...] = ()
    is_named_by_a_number: bool = False

    def __post_init__(self) -> None:
        for name in ("words", "offsets", "categories"):
            object.__setattr__(self, name, tuple(map(str, getattr(self, name))))
        for name in ("limits", "gaps"):
            object.__setattr__(self, name, tupled(getattr(self, name)))
        needs_words = self.type in ("words", "boolean", "id", "text")
        if self.type not in TYPES or bool(self.words) != needs_words or not -1 <= self.decimals < 20:
            raise ValueError("a column has no known type")

    @property
    def is_made_up(self) -> bool:
        return self.type in ("id", "text")

    @property
    def is_time(self) -> bool:
        return self.type in ("date", "duration")

    def __str__(self) -> str:
        if self.is_made_up:
            return f"{self.type}, made up"
        if self.type == "words":
            return f"{len(self.words) - (OTHER in self.words):,} words" + f" and {OTHER}" * (OTHER in self.words)
        form = self.form.replace("{}", "#") if self.type != "duration" and self.form != "{}" else ""
        return f"{self.type}, as {form}" if form else self.type

    @classmethod
    def of_version_5(cls, words: Any = (), date_format: str = "") -> "Field":
        """Returns the field of a column in a file up to version 5, which has only these two."""
        if not date_format:
            return cls("words" if words else "number", words)
        form = date_format.replace(".%f", "").removesuffix("Z")
        decimals, offsets = 6 * ("%f" in date_format), ("Z",) * date_format.endswith("Z")
        return cls("date", form=form, decimals=decimals, unit=1 if "%M" in form else 86_400, offsets=offsets)
