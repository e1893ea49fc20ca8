"""Dates, times and durations in text, as seconds."""

import re
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.formats.cells.numbers import digits_of
from clsgd_lightning.formats.cells.texts import Cells, commonest, flags, floats_of, joined, matches, parts_of
from clsgd_lightning.formats.fields import Field

DAY = 86_400
_YEAR = 365.2425 * DAY
_PARTS_OF_A_YEAR = 73
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%Y/%m", "%m/%Y", "%Y%m%d", "%a, %d %b %Y", "%a %b %d %Y"),
    *(f"%{a}{mark}%{b}{mark}%{year}" for mark, (a, b), year in product("/.-", (("d", "m"), ("m", "d")), "Yy")),
    *(f"%d{mark}%{month}{mark}%{year}" for mark, month, year in product(("-", " ", "/", ""), "bB", "Yy")),
    *(f"%{month}{rest}" for month, rest in product("bB", (" %d, %Y", " %d %Y", "-%Y", " %Y", "-%y"))),
)
_CLOCKS = ("%H:%M:%S", "%H:%M", "%I:%M:%S %p", "%I:%M %p")
_FORMS = (*_DATES, *_CLOCKS[2:], *(f"{date}{gap}{clock}" for date, gap, clock in product(_DATES, " T", _CLOCKS)))
_PATTERNS = {"Y": r"\d{4}", "y": r"\d\d", "a": r"\pL{3}", "b": r"\pL{3}", "B": r"\pL{3,9}", "p": "[AaPp][Mm]"}
# Arrow reads neither a fraction of a second nor an offset on every system.
_ENDING = r"^(?P<head>.*?\d:\d\d(?::\d\d)?)(?:[.,](?P<fraction>\d+))?(?P<zone> ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?$"
_DURATION = (
    r"^(?P<sign>-)?(?:P|PT)?(?:(?P<d>\d+) ?(?:days?|DT?|d),? ?)?(?:(?P<h>\d+)(?::|H| ?h ?))?"
    r"(?:(?P<m>\d+)(?::|M| ?m(?:in)? ?|$))?(?:(?P<s>\d+(?:\.\d+)?)(?:S| ?s|$))?$"
)
_DURATION_FORMS = (
    *("{h:02}:{m:02}:{s:02}", "{h}:{m:02}:{s:02}", "{h:02}:{m:02}", "{h}:{m:02}", "{d} days {h:02}:{m:02}:{s:02}"),
    *("PT{h}H{m}M{s}S", "PT{h}H{m}M", "PT{m}M{s}S", "P{d}DT{h}H{m}M{s}S"),
    *("{h}h {m}m", "{h}h {m:02}m", "{h}h{m:02}m", "{h}h {m}min", "{m}m {s}s", "{h}h {m}m {s}s", "{d}d {h}h {m}m"),
)
_SECONDS_IN = {"d": DAY, "h": 3600, "m": 60, "s": 1}
_TRIED = 200  # distinct cells, on which the formats are tried first


def _pattern_of(form: str) -> str:
    escaped = form.replace(".", r"\.")
    return "^" + re.sub(r"%-?(\w)", lambda code: _PATTERNS.get(code[1], r"\d\d?"), escaped) + "$"


def _without_ending(texts: Cells) -> tuple[Cells, Cells, Cells]:
    has_clock, parts = parts_of(texts, _ENDING)
    return pc.if_else(has_clock, parts["head"], texts), parts["fraction"], parts["zone"]


def _offsets(zones: Cells) -> np.ndarray:
    _, parts = parts_of(zones, r"(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?")
    seconds = 3600 * np.nan_to_num(floats_of(parts["hours"])) + 60 * np.nan_to_num(floats_of(parts["minutes"]))
    return np.where(matches(parts["sign"], "-"), -seconds, seconds)


def _parsed(texts: Cells, form: str) -> np.ndarray:
    times = pc.strptime(texts, form.replace("%-", "%"), "s", error_is_null=True)
    return np.where(matches(texts, _pattern_of(form)), floats_of(times.cast(pa.int64())), np.nan)


def dates_in(texts: Cells, form: str) -> np.ndarray:
    """Returns the seconds since 1970 of each cell that is in that form, or in ISO's. The others are NaN."""
    heads, fractions, zones = _without_ending(texts)
    seconds = _parsed(heads, form)
    for usual in ("%Y-%m-%d", *(f"%Y-%m-%d{gap}{clock}" for gap, clock in product(" T", _CLOCKS[:2]))):
        if (is_left := np.isnan(seconds) & matches(heads, r"^\d{4}-")).any():
            seconds[is_left] = _parsed(heads.filter(is_left), usual)
    return seconds + floats_of(joined("0.", fractions)) - _offsets(zones)


def _formatted(seconds: np.ndarray, form: str) -> Cells:
    times = pa.array(seconds.astype(np.int64)).cast(pa.timestamp("s"))
    return pc.replace_substring_regex(pc.strftime(times, form.replace("%-", "~%")), "~0?", "")  # %-d has no zero


def _part_of_year(seconds: np.ndarray, parts: int) -> np.ndarray:
    return (seconds % _YEAR / _YEAR * parts).astype(int).clip(max=parts - 1)


def _with_fraction(texts: Cells, seconds: np.ndarray, decimals: int) -> Cells:
    return joined(texts, pc.utf8_slice_codeunits(digits_of(seconds % 1, decimals), 1)) if decimals > 0 else texts


def date_texts(seconds: np.ndarray, field: Field) -> Cells:
    """Returns finite seconds since 1970 in the field's format."""
    zones = pa.array(field.offsets or [""])
    parts = _part_of_year(seconds, len(zones))
    local = (seconds + _offsets(zones)[parts]).round(min(6, max(0, field.decimals)))
    whole, places = np.unique(np.floor(local), return_inverse=True)
    return joined(_with_fraction(_formatted(whole, field.form).take(places), local, field.decimals), zones.take(parts))


def _without_zeros(form: str) -> list[str]:
    """Returns the form, and its variants in which the day, the month or the hour has no leading zero."""
    return [re.sub(f"%([{codes}])", r"%-\1", form) for codes in ("_", "dm", "dmHI", "HI", "d")]


def _spread(seconds: np.ndarray) -> float:
    """Read with day and month swapped, a run of dates falls apart."""
    steps = np.diff(np.unique(seconds[np.isfinite(seconds)] // DAY))
    return float(np.log(steps).std() + np.log(steps.max())) if len(steps) else 0.0


def date_field(texts: Cells, counts: np.ndarray) -> tuple[Field, np.ndarray] | None:
    """Returns the field of distinct texts, each of which so many rows have, and which of them are its dates."""
    heads, fractions, zones = _without_ending(texts)
    tried = heads.filter(matches(heads, r"\d"))[:_TRIED]
    if not matches(tried, r"^[\w ,/.:-]{5,40}$").any():
        return None
    shapes = list(dict.fromkeys(re.sub(r"\d", "1", text) for text in tried.to_pylist()))[:20]
    patterns = ((form, _pattern_of(form).replace(r"\pL", "[A-Za-z]")) for form in _FORMS)
    forms = [form for form, pattern in patterns if any(re.match(pattern, text) for text in shapes)]
    read = {form: _parsed(heads, form) for form in forms}
    if "%Y%m%d" in read and not (np.abs(read["%Y%m%d"] / _YEAR - 30) < 100).all():  # else eight digits are a number
        del read["%Y%m%d"]
    if not read:
        return None
    best = max(read, key=lambda form: (counts[np.isfinite(read[form])].sum(), -_spread(read[form])))
    is_date = np.isfinite(read[best])
    if not is_date.any():
        return None
    written = {form: _formatted(read[best][is_date], form) for form in _without_zeros(best)}
    form = max(written, key=lambda form: flags(pc.equal(written[form], heads.filter(is_date))).sum())

    seconds = dates_in(texts, form)
    is_date = np.isfinite(seconds)
    offsets = _offsets_in_the_year(zones.filter(is_date), seconds[is_date], counts[is_date])
    decimals = int(pc.max(pc.utf8_length(fractions.filter(is_date))).as_py())
    return Field("date", form=form, decimals=min(decimals, 9), offsets=offsets, stored="string"), is_date


def _offsets_in_the_year(zones: Cells, seconds: np.ndarray, counts: np.ndarray) -> tuple[str, ...]:
    """Returns the usual offset in each part of the year, so that drawn times follow summer time."""
    parts = _part_of_year(seconds, _PARTS_OF_A_YEAR)
    seen = np.unique(parts)
    usual = [commonest(zones, counts * (parts == part))[0] for part in seen] if len(zones.unique()) > 1 else []
    if len(set(usual)) < 2:
        return tuple(filter(None, [commonest(zones, counts)[0]]))
    return tuple(usual[np.abs(seen - part).argmin()] for part in range(_PARTS_OF_A_YEAR))


def durations_in(texts: Cells) -> np.ndarray:
    """Returns the seconds of each cell such as 1:30, 2 days 01:30:00, 1h 30m or PT1H30M. The others are NaN."""
    is_duration, parts = parts_of(texts, _DURATION)
    is_duration &= matches(texts, r"\d(:\d|[DHMS]| ?[dhms])")
    seconds = sum(unit * np.nan_to_num(floats_of(parts[name])) for name, unit in _SECONDS_IN.items())
    return np.where(is_duration, np.where(matches(parts["sign"], "-"), -1, 1) * seconds, np.nan)


def duration_texts(seconds: np.ndarray, field: Field) -> Cells:
    """Returns finite seconds in the field's format."""
    left = np.abs(seconds).round(min(6, max(0, field.decimals)))
    pieces = [pc.if_else(seconds < 0, "-", "")]
    for literal, name, padding in re.findall(r"([^{]*)(?:\{([dhms])(:02)?\}|$)", field.form):
        pieces.append(literal)
        if name:
            count, left = np.divmod(left, _SECONDS_IN[name])
            digits = pc.ascii_lpad(digits_of(count, 0), 2 if padding else 1, "0")
            pieces.append(_with_fraction(digits, left, field.decimals * (name == "s")))
    return joined(*pieces)


def duration_field(texts: Cells, counts: np.ndarray) -> tuple[Field, np.ndarray] | None:
    """Returns the field of distinct texts, and which of them are its durations or times of day."""
    seconds = durations_in(texts)
    is_duration = np.isfinite(seconds)
    if not matches(texts.filter(is_duration), r"\d\D+\d|^P").any():  # 5m and 30s are numbers with a unit
        return None
    own, seconds = texts.filter(is_duration), seconds[is_duration]
    decimals = pc.max(pc.utf8_length(parts_of(own, r"\.(?P<fraction>\d+)")[1]["fraction"])).as_py()
    fields = [Field("duration", form=form, decimals=min(decimals, 9), stored="string") for form in _DURATION_FORMS]

    def fit(field: Field) -> tuple[int, int]:
        written = duration_texts(seconds[:_TRIED], field)
        is_whole = np.allclose(durations_in(written), seconds[:_TRIED], rtol=0)
        return is_whole, flags(pc.equal(written, own[:_TRIED])).sum()

    return max(fields, key=fit), is_duration


def ordered_seconds(texts: Cells) -> np.ndarray | None:
    """Returns the seconds of a column of dates or times of day that rise or fall, in any one format."""
    texts = pc.utf8_trim(texts, "'[]")
    some = texts[:: 1 + len(texts) // 10_000]
    found = date_field(some, np.ones(len(some)))
    forms = [found[0].form, re.sub("[dm]", lambda code: "md"[code[0] == "m"], found[0].form)] if found else []
    for form in (*forms, "%M:%S" if matches(some, r"^\d+:\d\d\.").any() else None):
        seconds = dates_in(texts, form) if form else durations_in(texts)
        steps = np.diff(seconds[np.isfinite(seconds)])
        is_whole = not (np.isnan(seconds) & matches(texts, ".")).any()
        if is_whole and steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.98:
            return seconds
    return None
