"""What the name of a column or an array says of it, and how a user spells one."""

import re
from collections.abc import Sequence

# What pandas, R and Spark call a saved index.
_ROW_LABEL = re.compile(r"|index|level_\d+|unnamed: \d+(\.\d+)?|__\w+__|row(_?n(ame|um|r)\w*)?")
_ID = re.compile(
    r"(?i:(.*[^a-z0-9])?(u?ids?|idx|pk)|id[^a-z0-9].*|(row|doc|user|item)id)|.*[a-z]I[dD]s?"
)
# What DuckDB, polars, pyarrow, Spark, R, MATLAB and spreadsheets call columns that have no names.
_MADE_UP = re.compile(r"((?i:column[_ ]?|_?col_?|_?c|f|field_?|v|var)|X|_|\.\.\.)?\d+")
_EMBEDDING = re.compile(r".*(embedding|vector)s?|embs?|embeds?|vecs?|features|representations?")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# DynamoDB, MongoDB, Firestore, BigQuery and Avro export a value inside an object that tags it.
_NUMBER_TAG = r"N|\$number\w+|doubleValue|integerValue"
_OTHER_TAG = r"S|BOOL|\$oid|\$uuid|\$date|stringValue|booleanValue"
_TAGGED = re.compile(rf"(.*)\.(?:({_NUMBER_TAG})|{_OTHER_TAG})", re.DOTALL)
_ELEMENT = re.compile(rf"{_NUMBER_TAG}|v|value|element|item|array_element|double|float")


def folded(name: str) -> str:
    return name.strip().casefold()


def untagged(name: str) -> tuple[str, bool]:
    """Return a name less a database's tag, as in `year.N`, and whether that marks a number."""
    match = _TAGGED.fullmatch(name)
    return (match[1], match[2] is not None) if match else (name, False)


def is_the_id(name: str) -> bool:
    return folded(untagged(name)[0]) in ("id", "ids", "_id")


def names_ids(name: str) -> bool:
    return _ID.fullmatch(untagged(name.strip())[0]) is not None


def names_rows(name: str) -> bool:
    return _ROW_LABEL.fullmatch(folded(name)) is not None


def is_made_up(name: str) -> bool:
    """Whether the name is only the column's place, as in a file with no header."""
    return _MADE_UP.fullmatch(name.strip()) is not None


def wraps_element(name: str) -> bool:
    return _ELEMENT.fullmatch(name) is not None


def mentions_embedding(name: str) -> bool:
    """True of `embedding_b64`, and also of `embedding_model`."""
    return any(_EMBEDDING.fullmatch(word.lower()) for word in _WORD.findall(name))


def names_embedding(name: str) -> bool:
    """True of `text_embedding`, and not of `embedding_model`, `has_embedding` or `features`."""
    words = [word.lower() for word in _WORD.findall(name)] or [""]
    if words[0] in ("has", "is", "with") or words[-1] == "features":
        return False
    return _EMBEDDING.fullmatch(words[-1]) is not None


def subject(name: str) -> set[str]:
    """Return the words that say what an array is of: "query" for `queries` and `query_ids`."""
    words = (word.lower() for word in _WORD.findall(name))
    kept = (w for w in words if not (w == "x" or names_ids(w) or _EMBEDDING.fullmatch(w)))
    return {re.sub("ies$", "y", word).removesuffix("s") for word in kept}


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """Return `wanted` as it is spelled among `names`, whatever the letter case."""
    if wanted in names:
        return wanted
    return next((name for name in names if folded(name) == folded(wanted)), None)


def quoted(names: Sequence[str]) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown if len(shown) <= 12 else [*shown[:9], "…", *shown[-2:]]) or "none"
