#include <algorithm>

#include <faiss/impl/IDSelector.h>
#include <faiss/impl/io.h>

#include <faiss_tq/index/IndexIVFTQ.h>
#include <faiss_tq/index/io.h>
#include <faiss_tq/index/tree.h>

#include "fuzz.h"

namespace fuzz {

namespace {

struct EveryThirdId final : faiss::IDSelector {
    bool is_member(faiss::idx_t id) const override {
        return id % 3 == 0;
    }
};

template <class Call>
bool succeeds(const char* name, const Call& call) {
    describe(name);
    try {
        call();
        return true;
    } catch (const std::exception& error) {
        describe(std::string("  threw: ") + error.what());
        return false;
    }
}

void search(const faiss::Index& index, Random& random) {
    constexpr size_t n = 3, k = 20;
    const std::vector<float> queries = random.vectors(n, index.d);
    float distances[n * k];
    faiss::idx_t labels[n * k];
    succeeds("search", [&] { index.search(n, queries.data(), k, distances, labels); });
}

// IndexRefine aborts the process if its refine index cannot reconstruct, as with a stock
// "Flat,Refine(IVF4,SQ8)". Every leaf after the first lies in a refine index.
bool refines_on_ivf(const faiss::Index& index) {
    const std::vector<const faiss::Index*> all = faiss_tq::leaves(&index);
    return std::any_of(all.begin() + 1, all.end(), [](const faiss::Index* leaf) {
        return dynamic_cast<const faiss::IndexIVF*>(leaf) != nullptr;
    });
}

void save_and_load(const faiss::Index& index) {
    faiss::VectorIOWriter saved;
    if (!succeeds("save", [&] { faiss_tq::write_index(&index, &saved); })) {
        return;
    }
    faiss::VectorIOReader reader;
    reader.data = saved.data;
    expect(succeeds("load", [&] { delete faiss_tq::read_index(&reader); }), "what is saved loads");
}

// Changes go to a leaf itself, since FAISS's wrappers are not what is tested.
void exercise_leaf(faiss::Index& leaf, Random& random) {
    auto* ivf = dynamic_cast<faiss_tq::IndexIVFTQ*>(&leaf);
    if (ivf != nullptr) {
        // Any number of iterations is valid, but takes its time.
        ivf->cp.niter = std::min(ivf->cp.niter, 2);
        ivf->cp.nredo = std::min(ivf->cp.nredo, 1);
        succeeds("health", [&] { ivf->health(); });
    }
    const size_t n = random.one_in(8) ? 300 : 8;
    std::vector<float> x = random.vectors(n, leaf.d);
    succeeds("reconstruct", [&] { leaf.reconstruct(faiss::idx_t(random.below(40)), x.data()); });
    succeeds("reconstruct_n", [&] { leaf.reconstruct_n(0, 8, x.data()); });
    x = random.vectors(n, leaf.d);
    succeeds("add", [&] { leaf.add(faiss::idx_t(n), x.data()); });
    succeeds("remove_ids", [&] { leaf.remove_ids(EveryThirdId()); });
    if (ivf != nullptr) {
        const faiss::idx_t id = 1;
        succeeds("update_vectors", [&] { ivf->update_vectors(1, &id, x.data()); });
        if (random.one_in(8)) {
            succeeds("refresh", [&] { ivf->refresh(); });
        }
    }
    search(leaf, random);
    save_and_load(leaf);
}

} // namespace

void exercise(faiss::Index& index, Random& random) {
    if (index.is_trained && !refines_on_ivf(index)) {
        search(index, random);
    }
    save_and_load(index);
    for (const faiss::Index* leaf : faiss_tq::leaves(&index)) {
        if (faiss_tq::is_tq(leaf)) {
            exercise_leaf(const_cast<faiss::Index&>(*leaf), random);
        }
    }
}

} // namespace fuzz
