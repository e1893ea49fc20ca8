"""Identifiers and free text: how they are known, and made-up values of their shape.

How often a value repeats cannot tell a customer's phone from a taxi zone. Only the column's name and the shape can.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.formats.cells.texts import Cells, commonest, joined, matches
from clsgd_lightning.formats.fields import Field

_PERSON = (
    "customer|cust|client|user|member|patient|person|employee|emp|staff|student|subject|participant|respondent|driver"
    "|passenger|guest|owner|holder|cardholder|author|buyer|seller|sender|recipient|doctor|physician|agent|manager"
    "|contact|applicant|borrower|tenant|voter|player|salesperson|rep|teacher|parent|spouse|mother|father|kunden?"
)
_RECORD = "order|invoice|transaction|txn|session|device|ticket|booking|case|claim|loan|policy|record|row|serial|tax"
_NUMBER = "id|no|nr|num|number|nummer|key|code|ref|#"
_IDENTIFIER = re.compile(
    rf"|#|(uu|gu)?id|row ?(names?|num)|unnamed 0|(.* )?({_PERSON}|{_RECORD}|account|acct|card|licen[cs]e) ?({_NUMBER})"
    r"|((first|last|full|given|family|middle|maiden|nick|sur|fore|vor|nach|[fl]) ?)?name|login|password|nom|nombre"
    rf"|(.* )?({_PERSON}|first|last|full) ?name|(.* )?(ssn|iban|mrn|imei|passport|ip|mac address)( ({_NUMBER}))?"
)
_REACHES_A_PERSON = re.compile(
    r"(.* )?((tele|cell)?phone|telefon|tel|mobile|fax|e ?mail|account|acct|card)( ?\w{0,6})?"
)
_OF_A_PERSON = re.compile(rf"(.* )?({_PERSON}|by|assignee)")
_TEXT = re.compile(r"(.* )?(notes?|comments?|remarks?|message|review|feedback|text|address( line)?( ?\d)?|street)")
_CODE = re.compile(r"(.* )?(id|code|zip ?(code)?|postal|post ?code|plz|fips)")
_MAY_COUNT_ROWS = re.compile(r"idx|index|no|nr|row|n")  # or nitric oxide, or a UV index
_AXIS = re.compile(r"[txk]|(.* )?(time|step|day|week|month|year|hour|age|period|epoch|rank|size|count)s?( .*)?")
_AMOUNT = re.compile(
    r"revenue|amount|price|cost|sales|total|value|income|assets|cap\b|gdp|population|bytes|size|count\b"
)
_SHAPES = (
    r"^[^@\s]+@[^@\s]+\.\pL+$",  # e-mail
    r"^(\+\d[\d ().-]{7,}|\(?\d{3}\)?[ .-]\d{3}[ .-]\d{4}|0\d{1,4}[ /-]\d[\d -]{5,})( ?x\d+)?$",  # phone
    r"^(\d{4}[ -]){2,4}\d{3,5}$|^\d{3}-\d\d-\d{4}$|^[A-Z]{2}\d\d[A-Z\d ]{11,}$",  # card, social security, IBAN
    r"^[\da-fA-F-]{24,}$|^\d{1,3}(\.\d{1,3}){3}$",  # hash or UUID, and IP address
)
_GIVEN_NAMES = (
    "Mr|Mrs|Ms|Miss|Dr|James|John|Robert|Michael|William|David|Richard|Joseph|Thomas|Daniel|Paul|Mark|Peter|George"
    "|Andrew|Chris|Christopher|Matthew|Kevin|Brian|Steven|Jason|Eric|Mary|Patricia|Jennifer|Linda|Elizabeth|Susan"
    "|Jessica|Sarah|Sara|Karen|Lisa|Emily|Emma|Anna|Ann|Laura|Julia|Amy|Jane|Alice|Bob|Olivia|Sophie|Maria|Ana|Jose"
    "|Juan|Carlos|Luis|Pedro|Marco|Jean|Pierre|Marie|Hans|Jan|Ivan|Olga|Ali|Ahmed|Mohammed|Omar|Fatima|Wei|Li|Priya|Raj"
)
_MOST_SHAPES = 8
_SYLLABLES = pa.array([consonant + vowel for consonant in "bdfgklmnprstvz" for vowel in "aeiou"])
_PLACEHOLDERS = r"[%#][#]*|\^+|\*+|~|`"
# In a shape: % is a digit but 0, # any digit, ^ a capital, * a hexadecimal digit, ~ a word, and ` a capitalised one.
_SHAPING = (
    (r"[%#^*~`]", "-"),
    (r"\p{Lu}\p{Ll}+", "`"),
    (r"[\p{Ll}\p{Lo}]+", "~"),
    (r"\p{Lu}", "^"),
    (r"(^|\D)[1-9]", r"\1%"),
    (r"\pN", "#"),
    (r"@.*\..*", "@example.com"),
)


def _spaced(name: str) -> str:
    return " ".join(
        re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name))
    ).lower()


def names_an_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(_spaced(name)))


def names_a_record(name: str) -> bool:
    """Whether whole numbers under that name are the numbers of accounts or the like, though it does not say so."""
    return bool(
        re.fullmatch(r"(.* )?(account|acct|konto|invoice|receipt|customer|ticket|serial|phone|zip)", _spaced(name))
    )


def names_a_code(name: str) -> bool:
    return bool(_CODE.fullmatch(_spaced(name)))


def counts_rows(name: str, values: np.ndarray, is_first: bool) -> bool:
    """Whether whole numbers, of which none repeats, are the numbers of their rows."""
    if _MAY_COUNT_ROWS.fullmatch(_spaced(name)):
        return name != "NO" or np.ptp(values) == len(values) - 1
    is_dense = len(values) >= 50 and values.min() in (0, 1) and np.ptp(values) < 1.02 * len(values)
    return is_first and is_dense and not _AXIS.fullmatch(_spaced(name))


def made_up_type(name: str, texts: Cells, counts: np.ndarray, is_numeric: bool) -> str | None:
    """Returns "id" or "text", if the name or the shape of distinct texts says so. Numbers must be whole."""
    name, lengths = _spaced(name), pc.utf8_length(texts).to_numpy()

    def share(pattern: str) -> float:
        return float(counts[matches(texts, pattern)].sum() / counts.sum())

    is_reached = _REACHES_A_PERSON.fullmatch(name) and share(r"(\d\D*){5}|@") > 0.5
    is_amount = is_numeric and np.quantile(lengths, 0.9) - np.quantile(lengths, 0.1) > 1  # as an account's balance
    if _IDENTIFIER.fullmatch(name) or (is_reached and not is_amount) or any(share(x) > 0.5 for x in _SHAPES):
        return "id"
    if is_numeric:
        is_long = (
            not _AMOUNT.search(name) and share(r"^\+?\d{9,}$") > 0.9 and np.ptp(lengths) <= 1 and share("000$") < 0.5
        )
        is_unix_time = share(r"^1\d{9}(\d{3}){0,3}$") > 0.9 and not np.ptp(lengths)
        is_key = _OF_A_PERSON.fullmatch(name) and share(r"^\d{4,}$") > 0.9 and not np.ptp(lengths)
        return "id" if (is_long and not is_unix_time) or is_key else None
    if _TEXT.fullmatch(name) or share(r"(\S+\s+){7}") > 0.5:
        return "text"
    are_full_names = share(r"^\p{Lu}[\pL.'-]*,? \p{Lu}") > 0.8
    is_of_people = _OF_A_PERSON.fullmatch(name) and (are_full_names or len(texts) > 20)
    are_known_names = matches(texts, rf"(^|, )({_GIVEN_NAMES})\b").mean() > 0.2 and len(texts) > 3
    return "id" if is_of_people or are_known_names else None


def shapes_of(texts: Cells) -> Cells:
    is_hexadecimal = matches(texts, r"^[\da-fA-F-]{16,}$") & matches(texts, "[a-fA-F]")
    shapes = texts
    for pattern, replacement in _SHAPING:
        shapes = pc.replace_substring_regex(shapes, pattern, replacement)
    return pc.if_else(is_hexadecimal, pc.replace_substring_regex(texts, "[^-]", "*"), shapes)


def plain_shape(shape: str) -> str:
    """Returns a field's shape without the prefix that it has kept, as `shapes_of` gives it."""
    return re.sub(r"^\+?[A-Za-z\d]+", lambda prefix: shapes_of(pa.array([prefix[0]]))[0].as_py(), shape)


def made_up_field(kind: str, texts: Cells, counts: np.ndarray, min_count: int) -> Field:
    """Returns the field of distinct texts. It keeps only shapes and prefixes that many different values share."""
    encoded = shapes_of(texts).dictionary_encode()
    codes = encoded.indices.to_numpy()
    rows = np.bincount(codes, counts)
    shapes = []
    for code in np.argsort(-rows, kind="stable")[:_MOST_SHAPES]:
        own = texts.filter(codes == code)
        if rows[code] >= max(min_count, 0.01 * counts.sum()):
            prefixes = pc.replace_substring_regex(own, r"(?s)^(?:([A-Za-z]{1,4})[-_ ]?\d|(\+\d{1,3})\D)?.*", r"\1\2")
            prefix, share = commonest(prefixes, np.ones(len(own)))
            shape = encoded.dictionary[code].as_py()
            is_shared = share > 0.9 and len(own) >= min_count
            shapes.append(prefix + shape.removeprefix(plain_shape(prefix)) if is_shared else shape)
    if not shapes:
        words = pc.count_substring(texts, " ").to_numpy()
        is_number = matches(texts, r"^\d+$").all()
        shapes = ["%#####" if is_number else "`" + " ~" * int(np.median(words))]
    return Field(kind, tuple(shapes), numbering="unique" if kind == "id" and counts.max() == 1 else "")


def _letters(alphabet: str, length: int, count: int, rng: np.random.Generator) -> Cells:
    chosen = np.frombuffer(alphabet.encode(), np.uint8)[rng.integers(len(alphabet), size=(count, length))]
    return pa.array(chosen.view(f"S{length}")[:, 0]).cast(pa.binary()).cast(pa.string())


def _piece(placeholder: str, rows: np.ndarray, is_unique: bool, rng: np.random.Generator) -> Cells:
    count, length = len(rows), len(placeholder)
    if placeholder in "~`":
        syllables = (_SYLLABLES.take(rng.integers(len(_SYLLABLES), size=count)) for _ in range(3 + is_unique))
        word = pc.utf8_slice_codeunits(joined(*syllables), 0, 6 + is_unique)
        return pc.ascii_capitalize(word) if placeholder == "`" else word
    if placeholder[0] in "^*":
        return _letters("ABCDEFGHKLMNPRSTUVWXYZ" if "^" in placeholder else "0123456789abcdef", length, count, rng)
    # A large prime factor spreads the numbers of the rows over the digits, and gives no two of them the same.
    digits = min(length, 9)
    low = 10 ** (digits - 1) * (placeholder[0] == "%")
    span = (10**digits - low) if low else 10 ** (digits - 1)
    numbers = (rows + 1) * 982_451_653 % span if is_unique else rng.integers(span, size=count)
    first = pc.ascii_lpad(pa.array(low + numbers).cast(pa.string()), digits, "0")
    return joined(first, _letters("0123456789", length - digits, count, rng)) if length > digits else first


def made_up(codes: np.ndarray, field: Field, rng: np.random.Generator, first: int = 0) -> Cells:
    """Returns a value of each of those shapes, for the rows from the `first` on."""
    rows = first + np.arange(len(codes))
    if field.numbering == "serial":
        return pa.array(rows + 1).cast(pa.string())
    values = pa.nulls(len(codes), pa.string())
    for code in np.unique(codes):
        own, shape = rows[codes == code], field.words[code]
        parts = re.split(f"({_PLACEHOLDERS})", shape)
        longest = max(range(1, len(parts), 2), key=lambda index: len(parts[index]), default=0)
        pieces = [
            _piece(part, own, field.numbering == "unique" and index == longest, rng) if index % 2 else part
            for index, part in enumerate(parts)
        ]
        values = pc.replace_with_mask(values, pa.array(codes == code), joined(pa.repeat("", len(own)), *pieces))
    return values
