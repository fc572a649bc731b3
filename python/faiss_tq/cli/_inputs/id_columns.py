"""Which column of a table is the ids: the one named so, or else the only one that could be."""

from collections.abc import Sequence

from faiss_tq.cli._inputs.cells import as_id, as_key
from faiss_tq.cli._inputs.columns import Column, named
from faiss_tq.cli._inputs.names import find_name, folded, is_the_id, names_ids, quoted
from faiss_tq.cli._inputs.stored import Origin, Selection

# In a batch job's output, `id` is the service's own and `custom_id` is the user's.
_AS_GOOD_AS_ID = ("key", "custom_id")
_OF_TEXT_IDS = (*_AS_GOOD_AS_ID, "uuid", "guid")
_PARTITION = "is a partition, in the names of the folders, and ids must be a column of the files"


def choose_ids(
    columns: Sequence[Column],
    selection: Selection,
    vectors: str,
    unnamed: Sequence[Column] = (),
    exact: Sequence[Column] | None = None,
) -> tuple[Column | None, Origin]:
    """Return the column of ids, if any.

    `unnamed` are those that could be, whatever their names. `exact` go before all others, and are
    by default those named `id`.
    """
    if not selection.with_ids:
        return None, Origin(vectors, why_no_ids="they were not asked for")
    if selection.id_column is not None:
        ids = named_ids(columns, selection)
        return ids, Origin(vectors, ids.name)
    exact = [c for c in columns if is_the_id(c.name)] if exact is None else exact
    likely = [c for c in columns if names_ids(c.name) or c.is_key or c in unnamed]
    # One bad id among whole numbers is an error later on, and no reason to drop them all.
    whole = [c for c in exact if c.mostly(lambda value: as_id(value) is not None)]
    keys = whole or _keys(columns, exact, likely)
    usable = keys if selection.keyed else whole or [c for c in likely if _are_ids(c)]
    usable = [c for c in usable if selection.guess_ids or c in exact]
    usable = [c for c in usable if c.name == selection.usual_ids] or usable
    if len(usable) > 1:
        raise ValueError(
            f"the ids could be {quoted([c.name for c in usable])}; choose one with --id-column, "
            "or give `--id-column none` for row numbers"
        )
    if usable:
        (ids,) = usable
        unsure = not selection.keyed and ids not in exact and (bool(exact) or ids.is_key)
        return ids, Origin(vectors, ids.name, unsure_ids=unsure)
    why = Origin.why_no_ids
    keys = [c for c in keys if c.whole_numbers() is None]
    if lists := [c.name for c in exact if c.mostly(lambda value: isinstance(value, list))]:
        why = f"{lists[0]!r} holds lists that do not have one id for each vector"
    elif texts := [c for c in (*keys, *exact) if not selection.keyed]:
        holder = "the column of words" if texts[0].is_key else repr(texts[0].name)
        why = f"{holder} does not hold exact whole numbers"
    elif repeating := [c.name for c in likely if c.values and not c.has_room and not _are_keys(c)]:
        why += f", as {quoted(repeating)} cannot tell the rows apart"
    elif partition := next(filter(names_ids, selection.partitions), None):
        why = f"{partition!r} {_PARTITION}"
    if others := [c.name for c in columns if (_are_keys if selection.keyed else _are_ids)(c)]:
        why += f" (--id-column could name {quoted(others)})"
    return None, Origin(vectors, why_no_ids=why, text_ids=keys[0].name if keys else None)


def named_ids(columns: Sequence[Column], selection: Selection) -> Column:
    """Return the column that --id-column names."""
    wanted = selection.id_column or ""
    if find_name(wanted, selection.partitions) and not find_name(wanted, [c.name for c in columns]):
        raise ValueError(f"{wanted!r} {_PARTITION}")
    return named(wanted, columns)


def _keys(
    columns: Sequence[Column], exact: Sequence[Column], likely: Sequence[Column]
) -> list[Column]:
    """Return the columns that could be a collection's keys."""
    if found := [c for c in exact if c.mostly(lambda value: as_key(value) is not None)]:
        return found + [c for c in columns if folded(c.name) in _AS_GOOD_AS_ID and _are_keys(c)]
    return [
        c
        for c in columns
        if c.is_key or ((c in likely or folded(c.name) in _OF_TEXT_IDS) and _are_keys(c))
    ]


def _are_ids(column: Column) -> bool:
    values = column.whole_numbers()
    return values is not None and len(set(values)) == len(values)


def _are_keys(column: Column) -> bool:
    if column.holds_numbers and column.whole_numbers() is None:
        return False
    keys = {as_key(value) for value in column.values} - {None}
    return len(keys) == len(column.values) > 0
