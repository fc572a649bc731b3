#pragma once

#include <algorithm>
#include <map>
#include <memory>
#include <set>
#include <vector>

#include <faiss_tq/store/RowStore.h>

#include "Fenced.h"
#include "Random.h"

namespace faiss_tq {

/// Bytes as a mapped file would have them: what follows is kReadSlack bytes, and then a fence.
inline std::shared_ptr<const uint8_t> as_file(const uint8_t* bytes, size_t n) {
    std::vector<uint8_t> padded(bytes, bytes + n);
    padded.resize(n + kReadSlack, 93);
    const auto file = std::make_shared<Fenced<uint8_t>>(padded, 0);
    return {file, static_cast<uint8_t*>(*file)};
}

/// A RowStore that takes random changes, and a plain model of what it must then hold.
struct Rows {
    struct Vector {
        int64_t id;
        std::vector<float> point;
        std::vector<uint32_t> lists; ///< its home first
        /// Empty while it is held.
        std::vector<uint8_t> code = {};
        OwnedAnchor anchor = {};
    };

    Random& random;
    const std::shared_ptr<const Codec> codec;
    const CodeLayout& layout = codec->layout;
    AnchorMaker makers[2]; ///< of floats, and of bytes
    size_t width;
    std::vector<OwnedAnchor> anchors; ///< by list
    std::map<Slot, Vector> vectors;
    std::vector<std::shared_ptr<const uint8_t>> files;
    std::unique_ptr<RowStore> store;
    int64_t next_id = 0;

    Rows(Random& random_in, std::shared_ptr<const Codec> codec_in, size_t lists, size_t width_in)
        : random(random_in),
          codec(std::move(codec_in)),
          makers{maker(false), maker(true)},
          width(width_in) {
        while (anchors.size() < lists) {
            anchors.push_back(draw_anchor());
        }
        store = std::make_unique<RowStore>(codec, width, anchors);
    }

    std::vector<float> draw_point() {
        std::vector<float> point = random.bells(layout.d);
        point.resize(layout.padded_d);
        return point;
    }
    AnchorMaker maker(bool rounds) {
        const std::vector<float> mean = draw_point();
        return {kScalarKernel, codec->inner_product, rounds, {mean.begin(), mean.end()}};
    }
    /// Mostly bytes from a shared origin; otherwise floats, which may be their own origin.
    OwnedAnchor draw_anchor() {
        const float spread = random.below(5) > 0 ? float(layout.d) : 0;
        return makers[random.below(4) > 0].make(draw_point().data(), spread);
    }
    std::vector<float> floats(const OwnedAnchor& anchor) const {
        std::vector<float> scratch(layout.padded_d);
        const float* point = anchor.view().floats(layout.padded_d, scratch.data());
        return {point, point + layout.padded_d};
    }

    std::vector<uint32_t> draw_lists(size_t home) {
        std::vector<uint32_t> lists = {uint32_t(home)};
        for (size_t more = 1; more < width; more++) {
            const auto list_no = uint32_t(random.below(anchors.size()));
            if (std::count(lists.begin(), lists.end(), list_no) == 0) {
                lists.push_back(list_no);
            }
        }
        return lists;
    }
    Placements placements_of(const std::vector<Vector>& some) const {
        Placements placements(layout, some.size(), width);
        for (size_t i = 0; i < some.size(); i++) {
            for (size_t j = 0, at = i * width; j < some[i].lists.size(); j++, at++) {
                placements.lists[at] = some[i].lists[j];
                placements.scalars[at] = make_posting(
                        kScalarKernel, layout, codec->inner_product, some[i].point.data(),
                        anchors[some[i].lists[j]].view(),
                        &placements.signs[at * layout.sign_bytes]);
            }
        }
        return placements;
    }
    /// Encodes a vector against the anchor of its home, and appends its row.
    void encode(Vector& vector, std::vector<uint8_t>& rows) {
        vector.anchor = anchors[vector.lists[0]];
        vector.code.resize(layout.code_size);
        codec->encode(
                vector.point.data(), floats(vector.anchor).data(),
                random.below(4) > 0 ? Scaling::best : Scaling::paper, vector.code.data());
        rows.resize(rows.size() + store->layout.size);
        store->layout.write(
                vector.code.data(), vector.anchor.view(), &rows[rows.size() - store->layout.size]);
    }

    /// Removes about one vector in `one_in`, if that is not 0, and adds n. Some of those are
    /// duplicates, and some lie on their anchors.
    void replace(size_t one_in, size_t n, bool some_held) {
        std::vector<Slot> leaving, added;
        for (auto it = vectors.begin(); it != vectors.end();) {
            if (one_in > 0 && random.below(one_in) == 0) {
                leaving.push_back(it->first);
                it = vectors.erase(it);
            } else {
                ++it;
            }
        }
        std::vector<Vector> fresh;
        std::vector<int64_t> ids;
        NewRows arrivals;
        for (uint32_t i = 0; i < n; i++) {
            // The first lists get the most.
            const size_t home = random.below(1 + random.below(anchors.size()));
            Vector vector = {next_id++, floats(anchors[home]), draw_lists(home)};
            for (size_t j = 0, moved = random.below(20) ? layout.d : 0; j < moved; j++) {
                vector.point[j] += random.bell();
            }
            if (i > 0 && random.below(20) == 0) {
                vector.point = fresh.back().point;
                vector.lists = fresh.back().lists;
            }
            if (some_held && random.below(10) == 0) {
                arrivals.rows.resize((i + 1) * store->layout.size);
                store->layout.write_held(&arrivals.rows[i * store->layout.size]);
                arrivals.copies[i] = {uint64_t(vector.id), vector.point};
            } else {
                encode(vector, arrivals.rows);
            }
            ids.push_back(vector.id);
            fresh.push_back(vector);
        }
        arrivals.placements = placements_of(fresh);
        store->replace(leaving, arrivals, ids.data(), &added);
        for (size_t i = 0; i < n; i++) {
            vectors.emplace(added.at(i), fresh[i]);
        }
    }

    /// Gives a list another anchor or opens one, may drop a list, moves some vectors, and encodes
    /// some held ones. If it `fails`, the store's caller throws at the last moment.
    void regroup(size_t new_width, bool may_change_count, bool fails = false) {
        const auto old_anchors = anchors;
        const size_t old_width = std::exchange(width, new_width);
        const auto restarted = uint32_t(random.below(anchors.size() + may_change_count));
        Regrouping change;
        change.restarted.push_back({restarted, draw_anchor()});
        anchors.resize(std::max<size_t>(anchors.size(), restarted + 1));
        anchors[restarted] = change.restarted[0].second;
        const auto last = uint32_t(anchors.size() - 1);
        auto dropped = uint32_t(random.below(anchors.size()));
        if (!may_change_count || dropped == restarted || random.coin()) {
            dropped = kNone;
        }

        std::vector<Vector> moved;
        for (auto [slot, vector] : vectors) {
            std::vector<uint32_t>& lists = vector.lists;
            auto is_in = [&](uint32_t no) { return std::count(lists.begin(), lists.end(), no); };
            if (width == old_width && !is_in(restarted) && !is_in(dropped) && random.below(8) > 0) {
                continue;
            }
            for (lists = draw_lists(random.coin() ? lists[0] : restarted); is_in(dropped);) {
                lists = draw_lists(restarted);
            }
            if (vector.code.empty() && random.coin()) {
                change.released.push_back(uint32_t(slot));
                encode(vector, change.rows);
            }
            change.slots.push_back(uint32_t(slot));
            moved.push_back(vector);
        }
        change.placements = placements_of(moved);
        for (uint32_t list_no = 0; dropped != kNone && list_no < last; list_no++) {
            change.order.push_back(list_no == dropped ? last : list_no);
        }

        try {
            store->regroup(change, [&] { fails ? throw std::bad_alloc() : void(); });
        } catch (const std::bad_alloc&) {
            anchors = old_anchors;
            width = old_width;
            return;
        }
        for (size_t i = 0; i < moved.size(); i++) {
            vectors.at(change.slots[i]) = moved[i];
        }
        if (dropped != kNone) {
            anchors[dropped] = anchors[last];
            anchors.pop_back();
            for (auto& [slot, vector] : vectors) {
                std::replace(vector.lists.begin(), vector.lists.end(), last, dropped);
            }
        }
    }

    /// Makes a store that borrows all of the present one, which has only had codes added.
    void lend() {
        const size_t n = vectors.size();
        RowStore::Parts parts(*codec, width);
        for (size_t list_no = 0; list_no < anchors.size(); list_no++) {
            parts.anchors.add(anchors[list_no]);
            PostingList& list = parts.lists.emplace_back(*parts.pool);
            list.summary = store->lists()[list_no].summary;
            for (const PostingPage& page : store->lists()[list_no].pages()) {
                files.push_back(as_file(page.data, page.bytes()));
                list.append_page(
                        PostingPage::at(layout, files.back().get(), page.rows, page.room), true);
            }
        }
        std::vector<uint32_t> lists;
        for (const auto& [slot, vector] : vectors) {
            parts.anchors.use(vector.lists[0]);
            lists.insert(lists.end(), vector.lists.begin(), vector.lists.end());
            lists.resize((slot + 1) * width, kNone);
        }
        auto borrowed = [&](const void* bytes, size_t each) {
            return Records(each, n, as_file(static_cast<const uint8_t*>(bytes), n * each));
        };
        parts.rows = borrowed(store->row(0), store->layout.size);
        parts.lists_of = borrowed(lists.data(), width * sizeof(uint32_t));
        parts.ids = IdMap(borrowed(store->ids().address(0), sizeof(int64_t)), n);
        store = std::make_unique<RowStore>(codec, std::move(parts));
    }

    std::set<Slot> slots_in(size_t list_no) const {
        std::set<Slot> slots;
        for (const auto& [slot, vector] : vectors) {
            if (std::count(vector.lists.begin(), vector.lists.end(), list_no) > 0) {
                slots.insert(slot);
            }
        }
        return slots;
    }
};

} // namespace faiss_tq
