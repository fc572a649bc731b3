#pragma once

#include <vector>

#include <faiss/Index.h>

namespace faiss {

struct ClusteringParameters {
    int niter = 25;
    int nredo = 1;
    bool verbose = false;
    bool spherical = false;
    bool int_centroids = false;
    bool update_index = false;
    bool frozen_centroids = false;
    int min_points_per_centroid = 39;
    int max_points_per_centroid = 256;
    int seed = 1234;
    size_t decode_block_size = 32768;
    bool check_input_data_for_NaNs = true;
    bool use_faster_subsampling = false;
    uint8_t init_method = 0;
    uint16_t afkmc2_chain_length = 50;
    double early_stop_threshold = 0;
#if FAISS_TQ_ABI >= 11501
    bool use_super_kmeans = false;
#endif
};

float kmeans_clustering(size_t d, size_t n, size_t k, const float* x, float* centroids);

} // namespace faiss
