"""Write the frozen files of a format version: python tests/storage/make_fixtures.py VERSION

The files of a released version are never written again, and only the newest version can be made.
"""

import argparse
from pathlib import Path

import container
import faiss
import numpy as np
from storage_cases import IP, L2, D, build, drifted, saved, vectors

import faiss_tq

FOLDER = Path(__file__).parent / "fixtures"


def ivf(description, metric):
    index = faiss.index_factory(D, description, metric)
    x = vectors(600) + 0.5
    index.train(x)
    index.nprobe = 2
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    ids = np.append(np.arange(599), 2**40)
    index.add_with_ids(x[:500], ids[:500])
    index.fit_scale = False
    index.add_with_ids(x[500:], ids[500:])
    return index, ids


def adaptive():
    index = faiss.index_factory(D, "IVF4,TQ4s_adaptive")
    index.train(vectors(200))
    index.nprobe = 2
    index.make_direct_map()
    index.add(vectors(400))
    index.add(vectors(20, seed=2) + 5)
    assert 0 < index.health().held < index.ntotal
    return index, np.arange(420)


def nested():
    index = build("IDMap2,L2norm,IVF4,TQ1,Refine(TQ8)", IP, n=200)
    return index, faiss.vector_to_array(index.id_map)


def moved():
    index = drifted("IVF4,TQ4s_adaptive", L2, each=150)
    index.nprobe = 2
    index.make_direct_map()
    return index, np.arange(index.ntotal)


def auto():
    index = faiss.index_factory(D, "IVFauto,TQ8", IP)
    index.make_direct_map()
    index.add(vectors(300))
    index.refresh()  # Lets the exact copies go.
    index.recall_target = 0.8
    index.calibrate(vectors(24, seed=3))
    return index, np.arange(300)


def positional():
    index = faiss.index_factory(D, "IVF3,TQ2")
    index.positional_ids = True
    index.train(vectors(200))
    index.nprobe = 2
    index.add(vectors(200))
    index.remove_ids(np.arange(0, 200, 4))
    index.make_direct_map()
    return index, np.arange(150)


def repeated_ids():
    index, ids = ivf("IVF6,TQ4_spill2", L2)
    index.remove_ids(ids[100:400])
    index.add_with_ids(vectors(30, seed=2), ids[:30])
    return index, np.delete(ids, np.s_[100:400])


def tight():
    """Each anchor is its own origin."""
    index = faiss.index_factory(D, "IVF3,TQ8_spill2")
    x = vectors(150) + 10 * vectors(3, seed=2)[np.arange(150) % 3]
    index.quantizer.add(x[:3])
    index.train(x)
    index.make_direct_map()
    index.add(x)
    return index, np.arange(150)


def targeted():
    index = build("IVF4,TQ4", n=200)
    index.make_direct_map()
    index.recall_target = 0.7
    return index, np.arange(200)


CASES = {
    1: {
        "flat": lambda: (build("TQ3s", n=300), np.arange(300)),
        "ivf_l2": lambda: ivf("IVF2,TQ4s", L2),
        "ivf_ip": lambda: ivf("IVF3,TQ4", IP),
        "adaptive": adaptive,
        "nested": nested,
    },
    2: {
        "spilled": lambda: ivf("IVF6,TQ4_spill2", L2),
        "migrants": moved,
        "auto": auto,
        "positional": positional,
    },
    3: {
        "spilled": repeated_ids,
        "tight": tight,
        "moved": moved,
        "auto": auto,
        "targeted": targeted,
    },
}
"""By version and name, what makes an index and the ids that it can reconstruct."""


def answers(index, queries):
    """How far a target takes a search is no part of the format, so the target is set aside."""
    if getattr(index, "recall_target", 0) == 0:
        return index.search(queries, 5)
    everywhere = faiss_tq.SearchParametersIVFTQ(recall_target=0, nprobe=index.nlist)
    return index.search(queries, 5, params=everywhere)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("version", type=int, choices=CASES)
    version = parser.parse_args().version
    folder = FOLDER / f"v{version}"
    if folder.exists():
        parser.error(f"{folder} exists; if its version is not released yet, delete it first")
    cases = {name: make() for name, make in CASES[version].items()}
    for name, (index, _) in cases.items():
        assert container.version_of(saved(index)) == version, f"{name}: another version"
    folder.mkdir(parents=True)
    queries = vectors(8, seed=1)
    for name, (index, ids) in cases.items():
        (folder / f"{name}.index").write_bytes(saved(index))
        distances, labels = answers(index, queries)
        ids = ids[::-15]
        np.savez(
            folder / f"{name}.npz",
            queries=queries,
            distances=distances,
            labels=labels,
            ids=ids,
            reconstructions=index.reconstruct_batch(ids),
        )


if __name__ == "__main__":
    main()
