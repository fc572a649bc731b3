"""A comparison as text: a short table that leads to the advice, or a row for every setting."""

from collections.abc import Iterator, Sequence

from faiss_tq.cli._comparison import Advice, Choice, Comparison, Curve, choose, first_reaching
from faiss_tq.cli._sweep import Point


def title(c: Comparison) -> str:
    return f"{c.source}: {c.indexed_vectors:,} vectors of dimension {c.d}, {c.metric}"


def short(c: Comparison, target: float, then_full: bool) -> Iterator[str]:
    """Give each kind of index one row, at its least setting that reaches `target`."""
    yield from _heading(c)
    yield ""
    rows = [["index", "bytes/vector", "setting", f"recall@{c.k}", "queries/s"]]
    for curve in _one_of_a_kind(c, target):
        point = _advised(c, curve) or first_reaching(curve, target) or _best(curve)
        setting = f"{curve.parameter} {point.value}" if curve.parameter else ""
        recall = f"{'' if point.recall >= target else 'only '}{point.recall:.1%}"
        size, speed = curve.bytes_per_vector, point.queries_per_second
        rows.append([curve.factory, f"{size:,.0f}", setting, recall, f"{speed:,.0f}"])
    yield from _aligned(rows)
    yield ""
    yield from _notes(c)
    if not then_full:
        yield f"--full also prints every setting of all {len(c.curves())} indexes."
    yield ""
    yield from _advice(c, target, by_build=True)
    if then_full:
        yield ""
        yield from _every_setting(c)


def full(c: Comparison) -> Iterator[str]:
    yield from _heading(c)
    yield ""
    yield from _every_setting(c)
    yield ""
    yield from _notes(c)
    if c.target_recall is None:
        return
    yield ""
    for curve in filter(None, [c.graph, c.built]):
        if point := first_reaching(curve, c.target_recall):
            setting = f" with {curve.parameter} {point.value}" if curve.parameter else ""
            yield (
                f"{curve.factory} reaches {_goal(c, c.target_recall)}{setting}: "
                f"{point.queries_per_second:,.0f} queries/s, "
                f"{curve.bytes_per_vector:,.0f} bytes a vector."
            )
    if c.indexes and not c.auto:
        yield "IVFauto, which we recommend, is tried unless you give --codes, --nlist or --nprobe."
    yield from _advice(c, c.target_recall, by_build=False)


def _heading(c: Comparison) -> Iterator[str]:
    yield title(c)
    if c.indexed_vectors + (0 if c.query_file else c.queries) < c.source_vectors:
        yield f"This is a sample of {c.source_vectors:,} vectors; --size takes more."
    if c.query_file:
        queries = f"queries of {c.query_file}"
    else:
        queries = "held-out queries" if c.indexes or c.graph else "of them as queries"
    yield (
        f"{c.queries:,} {queries} in one batch, {c.threads} "
        f"thread{'' if c.threads == 1 else 's'}, {c.kernel} kernel, FAISS {c.faiss_version}"
    )


def _one_of_a_kind(c: Comparison, target: float) -> list[Curve]:
    """Return all curves, but of the TQ indexes with trained lists only the best."""
    trained = [curve for curve in c.indexes if ",TQ" in curve.factory]
    choice = choose(trained, target)
    best = choice.factory if choice else max(trained, key=lambda curve: _best(curve).recall).factory
    return [curve for curve in c.curves() if curve not in trained or curve.factory == best]


def _advised(c: Comparison, curve: Curve) -> Point | None:
    if c.advice is None or c.advice.factory != curve.factory:
        return None
    return next(point for point in curve.points if point.value == c.advice.recall_target)


def _best(curve: Curve) -> Point:
    return max(curve.points, key=lambda point: point.recall)


def _every_setting(c: Comparison) -> Iterator[str]:
    usual = (c.indexes or c.curves())[0].parameter
    kinds = ["stored", "blends"] if _has_blends(c) else []
    rows = [["index", "bytes/vector", "build", usual or "", f"recall@{c.k}", *kinds, "queries/s"]]
    for curve in c.curves():
        build = "" if curve.build_seconds is None else f"{curve.build_seconds:.1f} s"
        index = [curve.factory, f"{curve.bytes_per_vector:,.0f}", build]
        name = "" if curve.parameter == usual else f"{curve.parameter} "
        for p in curve.points:
            value = f"{name}{p.value}" if curve.parameter else ""
            recalls = [p.recall, p.recall_on_stored, p.recall_on_blends][: 1 + len(kinds)]
            shares = [f"{recall:.1%}" for recall in recalls]
            rows.append([*index, value, *shares, f"{p.queries_per_second:,.0f}"])
            index = ["", "", ""]
    yield from _aligned(rows)


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *numbers in rows:
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])


def _has_blends(c: Comparison) -> bool:
    return all(p.recall_on_blends is not None for curve in c.curves() for p in curve.points)


def _notes(c: Comparison) -> Iterator[str]:
    if _has_blends(c):
        yield "Recall is the worse of that on your vectors and that on blends, the means of two."
    yield f"Bytes include the id. A raw float32 vector takes {4 * c.d:,}."
    if c.auto and (c.indexes or c.graph):
        yield "An IVFauto is measured as in `build`: on all vectors, and by its whole file."
    yield from c.notes


def _goal(c: Comparison, target: float) -> str:
    return f"recall@{c.k} of {100 * target:g}%"


def _advice(c: Comparison, target: float, by_build: bool) -> Iterator[str]:
    def use(best: Advice | Choice, setting: str) -> str:
        return (
            f"For {_goal(c, target)}, use {best.factory} with {setting}: {best.recall:.1%} at "
            f"{best.queries_per_second:,.0f} queries/s, "
            f"{best.bytes_per_vector:,.0f} bytes a vector."
        )

    if c.advice:
        yield use(c.advice, f"recall_target {c.advice.recall_target}")
        if by_build:
            yield "It has the fewest bits that reach that, and is what `faiss-tq build` makes."
        if by_build and len(c.auto) > 1:
            yield "TQ8 takes more room, and leaves you free to raise the target later."
        if by_build and c.advice.bytes_per_vector > 4 * c.d:
            yield "For these vectors, FAISS's Flat is smaller, and exact."
        yield from ("", c.advice.python)
    elif c.python:
        if c.choice:
            yield use(c.choice, f"nprobe {c.choice.nprobe}")
        yield from ("", c.python)
    else:
        yield from _shortfall(c, target, c.auto if by_build else [*c.auto, *c.indexes])


def _shortfall(c: Comparison, target: float, candidates: Sequence[Curve]) -> Iterator[str]:
    curves = candidates or c.curves()
    recall, factory = max((_best(curve).recall, curve.factory) for curve in curves)
    which = "setting"
    if len(curves) < len(c.curves()):
        which = "IVFauto" if len(curves) == len(c.auto) else "IVF setting"
    yield f"No {which} tried reaches {_goal(c, target)}. The best is {recall:.2%}, by {factory}."
    if c.auto:
        yield "Try re-ranking on raw vectors: --codes IVFauto,TQ4,RFlat"
    elif c.indexes:
        yield "Try a larger --nprobe, or re-ranking on raw vectors: --codes TQ4s,RFlat"
