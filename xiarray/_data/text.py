"""Text that stands for numbers or dates, and labels that look mistyped."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .arrays import read_distinct
from .columns import Column, Diagnostic, Severity, looked_up
from .warnings import listed

# With no more distinct entries than this, text is taken as labels whatever it looks like.
_FEW = 20
_MARKS = frozenset(
    ("", "?", "-", "--", ".", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "\\n", "#n/a")
) | frozenset(("#value!", "#div/0!", "#ref!", "#num!"))
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?"
_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DAY = (
    r"\d{4}[./-]\d\d?[./-]\d\d?|\d\d?[./-] ?\d\d?[./-] ?(\d\d|\d{4})"
    rf"|\d\d?\.?[ -]?{_MONTH}([ ,-]*\d{{2,4}})?|{_MONTH}[ -]\d\d?(,? \d{{2,4}})?"
)
_UNIT = r"\s?[%$€£]|\s[a-zµ°/]{1,4}"
_GROUPED = r"\d+([.,'’_\s]\d+)*|[.,]\d+"
# The first that fits is taken.
_SPELLINGS = {
    "integer": r"[+-]?\d+",
    "decimal": r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)",
    "iso": rf"\d{{4}}-(0\d|1[0-2])(-\d\d([t ]{_TIME} ?(z|[+-]\d\d(:?\d\d)?)?)?)?",
    "date": rf"([a-z]{{3,9}},? )?({_DAY})(,?[t ]{_TIME}.{{0,7}})?|{_TIME}( ?[ap]m)?",
    "number": rf"[(<>≤≥+−–-]?[$€£¥]?\s?-?({_GROUPED})(e[+-]?\d+)?({_UNIT})?[)-]?",
}
_PATTERN = "|".join(f"(?P<{name}>{pattern})" for name, pattern in _SPELLINGS.items())
# Spellings of a day that can be read in only one way.
_CLEAR_DAYS = (
    r"(?P<year>\d{4})[./-](?P<month>\d\d?)[./-](?P<day>\d\d?)",
    r"(?P<day>\d\d?)[ -](?P<month>[a-z]{3,9})\.?[ ,-]+(?P<year>\d{4})",
    r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
)
_MONTHS = "january february march april may june july august september october november december"
_KEEP = "give it a categorical type, or pass `categorical=True` (for a response, `nominal=True`)"


def interpreted(column: Column) -> Column:
    """Plain text as numbers or dates if it clearly holds them, and else with any diagnostics."""
    words = _words(column)
    groups = _by_spelling(words[:: len(words) // 201 + 1])
    if len(words) > 200 and len(groups["other"]) < 50:
        groups = _by_spelling(words)
    strays, numbers = groups["mark"] + groups["other"], groups["integer"] + groups["decimal"]
    dates, padded = groups["iso"] + groups["date"], [word for word in words if word != word.strip()]
    many = len(words) > _FEW and len(groups["other"]) <= max(3, sum(map(len, groups.values())) / 20)

    if many and len(dates) > len(words) / 2:
        if groups["date"]:
            return _doubted(
                column, f"dates in a form that is not clear, such as {groups['date'][0]!r}"
            )
        return _converted(column, "dates", groups["iso"], _date)
    if many and len(numbers + groups["number"]) > len(words) / 2:
        if odd := groups["number"] or _in_thousands(groups):
            cause = "a decimal comma, separators or a unit"
            return _doubted(column, f"numbers with {cause}, such as {odd[0]!r}")
        if groups["decimal"]:
            return _converted(column, "numbers", numbers, float)
        if odd := strays + dates + padded:
            return _doubted(column, f"whole numbers, but for {_listed(odd)}")
    commas = [word for word in groups["number"] if re.fullmatch(r"\s*-?\d+,\d+\s*", word)]
    if len(numbers + commas) + len(groups["mark"]) == len(words) > len(groups["mark"]) + 1:
        odd = commas + groups["mark"] + padded
        fact = f"holds text that looks like numbers, but for {_listed(odd)}"
        advice = f"It is taken as classes. Convert it to numbers, or {_KEEP}."
        return column.with_diagnostics(Diagnostic(fact, advice)) if odd else column
    return column.with_diagnostics(*_marks_as_labels(words), *lookalikes(column))


def as_values(column: Column) -> Column:
    """Text as numbers or as dates, if all of it is one or the other."""
    words = _words(column)
    groups = _by_spelling(words)
    if len(groups["integer"] + groups["decimal"]) == len(words):
        return _converted(column, "numbers", words, float)
    return _converted(column, "dates", words, _date) if groups["iso"] == words else column


def lookalikes(column: Column) -> list[Diagnostic]:
    """On labels that differ only in spaces, a full stop or encoding, or as text in capitals."""
    groups = defaultdict(list)
    for word in _words(column) if len(column.labels or ()) <= 1000 else ():
        core = " ".join(unicodedata.normalize("NFKC", word).split()).rstrip(".\0")
        is_word = (
            column.is_text and len(core) > 2 and core[1:] in (core[1:].lower(), core[1:].upper())
        )
        groups[core.lower() if is_word else core].append(word)
    alike = [word for group in groups.values() if len(group) > 1 for word in group]
    advice = "Each counts as a class of its own. If they mean the same, mend the spelling."
    fact = f"has labels that are spelled almost alike: {_listed(alike, 6)}"
    return [Diagnostic(fact, advice)] if alike else []


def _words(column: Column) -> list[str]:
    labels = [label for label in column.labels or () if isinstance(label, str | bytes)]
    return [w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in labels]


def _spelling(word: str) -> str:
    word = _towards_iso(word)
    match = re.fullmatch(_PATTERN, word) if len(word) < 50 else None
    return "mark" if word in _MARKS else (match and match.lastgroup) or "other"


def _towards_iso(word: str) -> str:
    """`word` in lower case. If it begins with a clear day, that is rewritten in ISO form."""
    word = word.strip().lower()
    for pattern in _CLEAR_DAYS:
        if found := re.fullmatch(rf"([a-z]{{3,9}},? )?{pattern},?(?P<time>([t ].*)?)", word):
            names, month = enumerate(_MONTHS.split(), 1), found["month"]
            month = next((str(i) for i, name in names if name.startswith(month)), month)
            time = re.sub(r"^(.)(\d:)", r"\g<1>0\2", found["time"])  # The hour has two digits.
            if month.isdigit():
                return f"{found['year']}-{month:0>2}-{found['day']:0>2}{time}"
    return word


def _by_spelling(words: Sequence[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = defaultdict(list)
    for word in words:
        groups[_spelling(word)].append(word)
    return groups


def _in_thousands(groups: dict[str, list[str]]) -> list[str]:
    """The entries with a point, if it may as well mark thousands: 987 beside 1.024."""
    grouped = all(re.fullmatch(r"\s*-?[1-9]\d{0,2}\.\d{3}\s*", word) for word in groups["decimal"])
    return groups["decimal"] if grouped and groups["integer"] else []


def _converted(column: Column, what: str, sound: list[str], parse: Callable[[str], Any]) -> Column:
    """The words that are not `sound` go missing."""
    words, parsed = _words(column), {word: parse(word.strip()) for word in sound}
    entries = list(map(parsed.get, words))
    table = read_distinct(entries, np.arange(len(entries)), "text")
    found = looked_up(table, column.values, column.missing)
    strays = [word for word, entry in zip(words, entries, strict=True) if entry is None]
    fact = f"holds text that was read as {what}"
    fact += f", with {_listed(strays)} as missing" if strays else ""
    diagnostic = Diagnostic(
        fact, f"Convert it yourself to avoid this warning. For classes, {_KEEP}."
    )
    return replace(found, from_list=column.from_list, title=column.title, diagnostics=(diagnostic,))


def _date(word: str) -> datetime.datetime | None:
    try:
        day = _towards_iso(word) + "-01" * (len(word) == 7)
        return datetime.datetime.fromisoformat(re.sub(r" (?=[Z+-])", "", day.upper()))
    except ValueError:  # Such as the 31st of February.
        return None


def _doubted(column: Column, looks: str) -> Column:
    advice = (
        "It is taken as classes, and cannot be a response. Convert it, or read the file again with "
        f"its decimal mark, separators, missing marks and date format. For classes, {_KEEP}."
    )
    return column.with_diagnostics(
        Diagnostic(f"holds text that looks like {looks}", advice, Severity.NO_RESPONSE)
    )


def _marks_as_labels(words: list[str]) -> list[Diagnostic]:
    # Among signs, a dash is one more.
    marks = _MARKS - {"-", "--"} if "+" in words else _MARKS
    found = [word for word in words if word.strip().lower() in marks]
    advice = f"It counts as a class. If it stands for a missing value, make it one; else {_KEEP}."
    fact = f"has a label that looks like a mark for missing values: {_listed(found)}"
    return [Diagnostic(fact, advice)] if found else []


def _listed(words: Sequence[str], most: int = 3) -> str:
    return listed(list(map(repr, words)), most)
