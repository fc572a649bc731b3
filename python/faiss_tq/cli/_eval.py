"""`faiss-tq eval`: what would I get on my data?"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

from faiss_tq._contents import normalises
from faiss_tq.cli import (
    _automatic,
    _candidates,
    _existing,
    _options,
    _report,
    _snippets,
    _tables,
)
from faiss_tq.cli._comparison import Choice, Comparison, Plan, choose, compare, first_reaching
from faiss_tq.cli._errors import Exit
from faiss_tq.cli._inputs import RepeatedIdError, Selection, Source, is_index
from faiss_tq.cli._options import fraction, positive
from faiss_tq.cli._progress import Progress
from faiss_tq.cli._rows import InMemory
from faiss_tq.cli._survey import FEWEST_QUERIES
from faiss_tq.cli._task import QUERIES, hold_out

SUMMARY = "measure recall, speed and size on your own vectors"
DESCRIPTION = (
    "Name the index that `build` would make of these vectors, and measure it against exact search "
    "beside other TQ indexes, IVF-PQ and HNSW. Or measure an index that is already built."
)

_TQ_CODES = ("TQ2", "TQ4", "TQ4s", "TQ6", "TQ8", "TQ4s_spill2", "TQ8_spill3")
_GRAPH = "HNSW32"
_SIZE = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_arguments(parser, "VECTORS")
    add = parser.add_argument
    add(
        "--recall",
        type=fraction,
        metavar="R",
        help=f"the recall that the advice must reach (default: aim for {_options.RECALL})",
    )
    add("-k", type=positive, default=10, help="neighbours a query (default: 10)")
    add(
        "--codes",
        nargs="+",
        metavar="CODE",
        help=f'what follows "IVFn," in each index, or a whole IVFauto or HNSW string (default: '
        f"IVFauto, {' '.join(_TQ_CODES)}, two PQs and {_GRAPH})",
    )
    add("--nlist", type=positive, metavar="N", help="lists (default: about the size's root)")
    add(
        "--nprobe",
        type=positive,
        nargs="+",
        metavar="N",
        help="values to measure (default: powers of two until recall levels off)",
    )
    add(
        "--size",
        type=positive,
        metavar="N",
        help=f"use a random sample of at most N vectors (default: {_SIZE})",
    )
    add(
        "--queries",
        type=positive,
        metavar="N",
        help=f"queries to use (default: {QUERIES}, and at most a tenth if they are held out)",
    )
    add("--index", type=Path, metavar="FILE", help="measure only this index, which holds VECTORS")
    add("--threads", type=positive, default=1, metavar="N", help="search threads (default: 1)")
    add("--full", action="store_true", help="also print every setting of every index")
    _report.add_arguments(parser)
    # These abbreviations also fit --column and --query-file, and keep their meaning.
    add("--c", "--co", dest="codes", nargs="+", help=argparse.SUPPRESS)
    add("--q", "--qu", "--que", "--quer", dest="queries", type=positive, help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    _check(args)
    with Progress() as progress:
        comparison = _measure_one(args, progress) if args.index else _compare(args, progress)
    if args.query_file:
        comparison = replace(comparison, query_file=args.query_file.name)
    text = _tables.full(comparison)
    if comparison.auto and comparison.aim and not _names_indexes(args):
        text = _tables.short(comparison, comparison.aim, args.full)
    _report.write(comparison, text, args)
    missed = args.recall is not None and comparison.python is None
    return Exit.RECALL_NOT_REACHED if missed else Exit.OK


def _check(args: argparse.Namespace) -> None:
    _report.check(args)
    if args.threads > (cpus := os.cpu_count() or 1):
        raise ValueError(f"--threads is {args.threads}; this machine has {cpus} CPUs")
    for name in ("codes", "nlist", "size") if args.index else ():
        if getattr(args, name):
            raise ValueError(f"--{name} does not go with --index, which is measured as it is")


def _names_indexes(args: argparse.Namespace) -> bool:
    """Whether the user has said what to measure, and so gets all of that and no more."""
    return bool(args.codes or args.nlist or args.nprobe)


def _compare(args: argparse.Namespace, progress: Progress) -> Comparison:
    source = _options.source(args, with_ids=False)
    transforms = source.origin.transforms
    metric = _options.metric(args, source)
    if transforms and normalises(transforms[-1]):
        metric = args.metric or "cosine"
    queries = _options.own_queries(args, source, args.queries or QUERIES, progress)
    vectors, total = source.sample(args.size or _SIZE, progress)
    plan = _plan(args, len(vectors), source, metric)
    asked = args.queries if queries is None else queries.copy()
    task = hold_out(vectors, metric, args.k, asked, progress)
    if plan.nlist > len(task.base):
        raise ValueError(
            f"--nlist is {plan.nlist:,}; the most is the {len(task.base):,} vectors indexed"
        )
    comparison = compare(source.name, total, task, plan, progress)
    # All of an input is read again as `build` reads it, so that the two agree.
    rows = source if len(vectors) == total else InMemory(source, vectors)
    del task, vectors

    notes = source.cautions()
    if plan.auto is None and queries is not None and len(queries) < FEWEST_QUERIES:
        notes.append(f"IVFauto is left out, as it needs {FEWEST_QUERIES} of your queries.")
    elif plan.auto is None or plan.auto:
        aim = _options.recall(args, source)
        auto, advice = _automatic.measure(rows, metric, aim, args.k, queries, plan, progress)
        comparison = replace(comparison, auto=auto, advice=advice, aim=aim)
    del rows

    if not all(map(normalises, transforms)):
        notes.append(f"The vectors are taken as they are after the transforms of {source.name}.")
    elif len(source.files) == 1 and is_index(path := source.files[0]):
        index, with_ids = _existing.load(path), Source([path], Selection(with_ids=True))
        asked = comparison.queries if queries is None else queries
        own = Plan((), 0, None, plan.target_recall, args.threads)
        try:
            built = _existing.measure(index, path, with_ids, asked, metric, args.k, own, progress)
        except RepeatedIdError:
            notes.append(f"{path.name} itself is not measured, as its ids repeat.")
        else:
            comparison = replace(comparison, built=built.curve)
            notes += [f"{path.name} holds all {total:,} vectors.", *built.notes]

    choice, python = choose(comparison.indexes, args.recall) if args.recall else None, None
    if choice and choice.nprobe:
        python = _snippets.make(source.d, metric, choice.factory, choice.nprobe, choice.k_factor)
    elif args.recall and (best := comparison.advice):
        k_factor = next(c.k_factor for c in comparison.auto if c.factory == best.factory)
        figures = best.recall, best.queries_per_second, best.bytes_per_vector
        choice, python = Choice(best.factory, None, k_factor, *figures), best.python
    return replace(comparison, target_recall=args.recall, choice=choice, notes=notes, python=python)


def _measure_one(args: argparse.Namespace, progress: Progress) -> Comparison:
    index = _existing.load(args.index)
    source = _options.source(args, with_ids=True)
    if not all(map(normalises, source.origin.transforms)):
        raise ValueError(f"{source.name} holds transformed vectors; give the original ones")
    metric = args.metric or _existing.metric_of(index, args.index)
    queries = _options.own_queries(args, source, args.queries or QUERIES, progress)
    plan = Plan((), 0, args.nprobe, args.recall, args.threads)
    asked = (args.queries or QUERIES) if queries is None else queries
    built = _existing.measure(index, args.index, source, asked, metric, args.k, plan, progress)
    point = first_reaching(built.curve, args.recall) if args.recall else None
    return Comparison(
        source=source.name,
        source_vectors=built.vectors,
        indexed_vectors=built.vectors,
        queries=built.queries,
        d=source.d,
        metric=metric,
        k=args.k,
        threads=args.threads,
        target_recall=args.recall,
        built=built.curve,
        notes=[*source.cautions(), *built.notes],
        python=_snippets.load(args.index, built.curve.parameter, point.value) if point else None,
    )


def _plan(args: argparse.Namespace, size: int, source: Source, metric: str) -> Plan:
    d, nlist = source.d, args.nlist or _candidates.default_nlist(size)
    asked = args.codes or [*_TQ_CODES, *_candidates.pq_codes(d), _GRAPH]
    graphs = [code for code in asked if code.startswith("HNSW")]
    auto = [_candidates.for_metric(metric, code) for code in asked if code.startswith("IVFauto")]
    codes = [code for code in asked if not code.startswith(("HNSW", "IVFauto"))]
    if len(graphs) > 1:
        raise ValueError(f"--codes has {len(graphs)} graphs; the most is one")
    if args.recall and not (codes or auto):
        raise ValueError("--recall chooses among IVF indexes; add one to --codes, such as TQ8")
    # A misspelling fails here, and not after minutes of measuring the codes before it.
    for code in codes:
        _candidates.empty_index(d, metric, _candidates.factory_string(metric, nlist, code))
    for factory in *graphs, *auto:
        _candidates.empty_index(d, metric, _candidates.for_metric(metric, factory))
    nprobes = sorted({min(nprobe, nlist) for nprobe in args.nprobe or ()})
    graph = graphs[0] if graphs else None
    if _names_indexes(args):
        return Plan(codes, nlist, nprobes, args.recall, args.threads, graph, auto)
    return Plan(codes, nlist, nprobes, _options.recall(args, source), args.threads, graph, None)
