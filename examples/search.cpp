// Builds an IVF-TQ index, saves it, loads it and searches it.

#include <cstdio>
#include <memory>
#include <random>
#include <vector>

#include <faiss_tq/index/factory.h>
#include <faiss_tq/index/io.h>
#include <faiss_tq/index/parameter_space.h>

int main() {
    const int d = 64, n = 10000, queries = 100;
    std::mt19937 random(1);
    std::normal_distribution<float> normal;
    std::vector<float> vectors(n * d);
    for (float& value : vectors) {
        value = normal(random);
    }

    std::unique_ptr<faiss::Index> index(faiss_tq::index_factory(d, "IVF100,TQ4s"));
    index->train(n, vectors.data());
    index->add(n, vectors.data());

    faiss_tq::write_index(index.get(), "example.index");
    index.reset(faiss_tq::read_index("example.index"));
    faiss_tq::ParameterSpace().set_index_parameter(index.get(), "nprobe", 10);

    std::vector<float> distances(queries);
    std::vector<faiss::idx_t> labels(queries);
    index->search(queries, vectors.data(), 1, distances.data(), labels.data());

    int found = 0;
    for (int i = 0; i < queries; i++) {
        found += labels[i] == i;
    }
    std::printf("%d of %d vectors are their own nearest neighbour\n", found, queries);
    return found == queries ? 0 : 1;
}
