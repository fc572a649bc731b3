#include <faiss_tq/index/ivf/encode.h>

#include <algorithm>
#include <numeric>

#include <faiss_tq/index/adaptive/upkeep.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/spill.h>
#include <faiss_tq/index/parallel.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

Rows blank_rows(const Codec& codec, size_t n) {
    Rows rows;
    rows.lists.resize(n);
    rows.codes.resize(n * codec.layout.code_size);
    rows.residuals.resize(n);
    return rows;
}

} // namespace

Rows encode_rows(const Partition& partition, size_t n, const float* x, const idx_t* assigned) {
    const Codec& codec = partition.codec;
    const size_t d = codec.layout.d, padded_d = codec.layout.padded_d;
    const size_t code_size = codec.layout.code_size;
    Rows rows = blank_rows(codec, n);
    // Guests need residuals. Adding refuses spill without them, but training comes here too.
    const int spill = partition.index.by_residual ? partition.spill() : 1;
    rows.guests = GuestMaker::blank(codec, n, size_t(spill) - 1);
    const bool spills = rows.guests.width > 0;
    rows.copies.resize(partition.cells().empty() ? 0 : n);
    if (assigned != nullptr) {
        std::copy_n(assigned, n, rows.lists.begin());
    }
    // The first vectors often follow a change to the quantizer, so they pay for a full look at it.
    if (partition.index.ntotal == 0) {
        partition.all_centroids();
    }
    const size_t slice = std::clamp<size_t>(n / (2 * thread_count()), 16, 128);
    parallel_slices(n, slice, [&](size_t first, size_t count) {
        std::vector<float> rotated(count * padded_d);
        for (size_t i = 0; i < count; i++) {
            codec.rotate(x + (first + i) * d, &rotated[i * padded_d]);
        }
        idx_t* lists = &rows.lists[first];
        std::vector<Ranking> rankings(spills ? count : 0);
        std::shared_ptr<const Centroids> current;
        if (spills) {
            current = partition.rank_lists(
                    count, x + first * d, rotated.data(), GuestMaker::depth(partition),
                    rankings.data());
        }
        if (assigned != nullptr) {
            current = partition.centroids_of(count, lists);
        } else if (spills && current->flat) {
            for (size_t i = 0; i < count; i++) {
                lists[i] = rankings[i].reaches(0) ? idx_t(rankings[i][0].list_no) : -1;
            }
        } else {
            // An inexact quantizer may find another first list when it is asked for more.
            current = partition.nearest_lists(count, x + first * d, rotated.data(), lists);
        }
        GuestMaker guests(partition, *current);
        for (size_t i = first; i < first + count; i++) {
            if (rows.lists[i] < 0) {
                continue;
            }
            const auto list_no = size_t(rows.lists[i]);
            const float* vector = &rotated[(i - first) * padded_d];
            const float* anchor = partition.anchor(*current, list_no);
            rows.residuals[i] = codec.residual_size(vector, anchor);
            const bool held = is_misfit(partition, list_no, vector, rows.residuals[i]);
            if (held) {
                rows.copies[i].assign(vector, vector + padded_d);
            }
            codec.encode(
                    vector, anchor, held ? Scaling::held : scaling_of(partition.index),
                    &rows.codes[i * code_size]);
            if (spills) {
                guests.make(vector, list_no, rankings[i - first], rows.guests, i);
            }
        }
    });
    return rows;
}

Rows parse_rows(const Partition& partition, size_t n, const uint8_t* standalone_codes) {
    const IndexIVFTQ& index = partition.index;
    Rows rows = blank_rows(partition.codec, n);
    for (size_t i = 0; i < n; i++) {
        const uint8_t* standalone = standalone_codes + i * index.sa_code_size();
        uint8_t* code = &rows.codes[i * index.code_size];
        rows.lists[i] = index.decode_listno(standalone);
        std::copy_n(standalone + index.coarse_code_size(), index.code_size, code);
        const float norm = partition.codec.layout.scalars(code).norm;
        rows.residuals[i] = norm * norm;
    }
    add_guests(partition, rows);
    return rows;
}

Drift measure_fit(const Partition& partition, size_t n, const float* x) {
    const size_t d = partition.codec.layout.d, count = std::min(n, batch_rows(partition.codec));
    std::vector<float> sample(count * d);
    for (size_t i = 0; i < count; i++) {
        std::copy_n(x + i * n / count * d, d, &sample[i * d]);
    }
    Rows rows = encode_rows(partition, count, sample.data(), nullptr);

    // The chance that two of them share a list, which a small sample does not bias.
    std::sort(rows.lists.begin(), rows.lists.end());
    double pairs = 0, run = 0;
    for (size_t i = 1; i < count; i++) {
        run = rows.lists[i] == rows.lists[i - 1] ? run + 1 : 0;
        pairs += run;
    }
    Drift drift;
    if (count > 1) {
        drift.baseline =
                std::accumulate(rows.residuals.begin(), rows.residuals.end(), 0.0) / double(count);
        drift.baseline_count = Drift::kWindow;
        drift.baseline_imbalance = std::max(
                1.0, 2 * pairs * double(partition.index.nlist) / double(count * (count - 1)));
    }
    return drift;
}

} // namespace faiss_tq
