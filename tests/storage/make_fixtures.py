"""Write the frozen files of the present format version: python tests/storage/make_fixtures.py

The files of a released version are never written again.
"""

import struct
from pathlib import Path

import faiss
import numpy as np
from storage_cases import IP, L2, D, build, saved, vectors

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


def all_cases():
    """Yield a name, an index and the ids that it can reconstruct."""
    yield "flat", build("TQ3s", n=300), np.arange(300)
    yield "ivf_l2", *ivf("IVF2,TQ4s", L2)
    yield "ivf_ip", *ivf("IVF3,TQ4", IP)
    yield "adaptive", *adaptive()
    nested = build("IDMap2,L2norm,IVF4,TQ1,Refine(TQ8)", IP, n=200)
    yield "nested", nested, faiss.vector_to_array(nested.id_map)


def main():
    queries = vectors(8, seed=1)
    for name, index, ids in all_cases():
        data = saved(index)
        folder = FOLDER / f"v{struct.unpack_from('<I', data, 4)[0]}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.index").write_bytes(data)
        distances, labels = index.search(queries, 5)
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
