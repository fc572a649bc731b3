#include <doctest/doctest.h>

#include <algorithm>
#include <cmath>
#include <memory>

#include <faiss_tq/kernels/half.h>
#include <faiss_tq/store/CodeList.h>

#include "Fenced.h"
#include "Random.h"

using namespace faiss_tq;

namespace {

struct Entry {
    int64_t id;
    std::vector<uint8_t> code;
};
using Model = std::vector<Entry>;

Entry draw_entry(Random& random, const CodeLayout& layout) {
    // Ids on both sides of 2^31 show a 4-byte id that is read as signed.
    const int64_t id = int64_t(random.below(1 << 30)) * 4;
    Entry entry = {id, random.bytes(layout.code_size)};
    layout.set_scalars(
            entry.code.data(),
            {std::abs(random.bell()), to_half(random.bell()), uint16_t(random.below(65536))});
    return entry;
}

CodeScalars scalars_of(const Entry& entry) {
    return load<CodeScalars>(&entry.code[entry.code.size() - sizeof(CodeScalars)]);
}

double longest(const Model& model) {
    double length = 0;
    for (const Entry& entry : model) {
        const CodeScalars scalars = scalars_of(entry);
        length = std::max(length, scalars.norm * std::hypot(1.0, from_half(scalars.along)));
    }
    return length;
}

bool orthogonal(const Model& model) {
    return std::none_of(model.begin(), model.end(), [](const Entry& entry) {
        return scalars_of(entry).form() == CodeScalars::kPaper;
    });
}

bool holds(const CodeList& list, const Model& model) {
    bool same = list.size() == model.size();
    for (size_t i = 0; same && i < model.size(); i++) {
        std::vector<uint8_t> code(model[i].code.size());
        list.get(i, code.data());
        same = code == model[i].code && list.id(i) == model[i].id &&
               (!list.own_ids() || list.own_ids()[i] == model[i].id);
    }
    return same && list.summary().orthogonal == orthogonal(model) &&
           list.summary().longest == doctest::Approx(longest(model)).epsilon(1e-6);
}

std::vector<uint8_t> packed_page(const CodeLayout& layout, const Entry* entries, size_t rows) {
    std::vector<uint8_t> bytes(Page::bytes(layout, rows));
    for (size_t row = 0; row < rows; row++) {
        Page(layout, bytes.data(), rows).set(row, entries[row].code.data());
    }
    return bytes;
}

// The ids, at an odd address, then the pages.
std::vector<uint8_t> packed_list(const CodeLayout& layout, const Model& model, size_t id_bytes) {
    std::vector<uint8_t> bytes(1 + model.size() * id_bytes);
    for (size_t i = 0; i < model.size(); i++) {
        std::memcpy(&bytes[1 + i * id_bytes], &model[i].id, id_bytes);
    }
    for (size_t first = 0; first < model.size(); first += kPageRows) {
        const auto page =
                packed_page(layout, &model[first], std::min(kPageRows, model.size() - first));
        bytes.insert(bytes.end(), page.begin(), page.end());
    }
    bytes.resize(bytes.size() + kReadSlack);
    return bytes;
}

// Applies one random change to both.
void change(Random& random, const CodeLayout& layout, CodeList& list, Model& model) {
    const size_t n = model.size();
    const int choice = random.between(0, 5);
    if (choice == 0 && n > 0) {
        const size_t at = random.below(n);
        model[at] = draw_entry(random, layout);
        list.set(at, model[at].id, model[at].code.data());
    } else if (choice == 1 && n > 0) {
        const size_t at = random.below(n);
        model[at] = model.back();
        model.pop_back();
        list.cut(at);
        if (random.coin()) {
            list.trim();
        }
    } else if (choice == 2) {
        const size_t size = random.coin() ? random.below(n + 70) : kPageRows * random.below(3);
        model.resize(size, {0, std::vector<uint8_t>(layout.code_size)});
        list.resize(size);
    } else if (choice == 3) {
        list.reserve(random.below(n + 600));
    } else if (n % kPageRows == 0 && random.coin()) {
        std::vector<int64_t> ids(random.coin() ? kPageRows : 1 + random.below(kPageRows));
        for (int64_t& id : ids) {
            model.push_back(draw_entry(random, layout));
            id = model.back().id;
        }
        list.append_page(packed_page(layout, &model[n], ids.size()).data(), ids.size(), ids.data());
    } else {
        for (size_t more = 1 + random.below(random.coin() ? 3 : 200); more > 0; more--) {
            model.push_back(draw_entry(random, layout));
            list.append(model.back().id, model.back().code.data());
        }
    }
}

} // namespace

TEST_CASE("lists that share a pool behave as vectors do under random changes") {
    Random random(1);
    for (int trial = 0; trial < 8; trial++) {
        const CodeLayout layout(1 + random.below(70), 1 + trial % 8);
        const auto pool = std::make_shared<PagePool>(layout);
        CodeList lists[2] = {CodeList(pool), CodeList(pool)};
        Model models[2];
        for (int step = 0; step < 80; step++) {
            INFO("trial ", trial, ", step ", step);
            const size_t which = random.below(2);
            change(random, layout, lists[which], models[which]);
            if (random.below(10) == 0) {
                std::swap(lists[0], lists[1]);
                std::swap(models[0], models[1]);
            }
            REQUIRE(holds(lists[0], models[0]));
            REQUIRE(holds(lists[1], models[1]));
        }
    }
}

TEST_CASE("a list reads borrowed bytes in place, and lets go of them untouched when it changes") {
    Random random(2);
    for (int trial = 0; trial < 96; trial++) {
        CAPTURE(trial);
        const CodeLayout layout(1 + random.below(70), 1 + trial % 8);
        Model model(random.coin() ? random.below(600) : kPageRows * random.below(3));
        std::generate(model.begin(), model.end(), [&] { return draw_entry(random, layout); });
        const size_t id_bytes = random.coin() ? 4 : 8;
        const std::vector<uint8_t> bytes = packed_list(layout, model, id_bytes);
        const auto file = std::make_shared<Fenced<uint8_t>>(bytes, 0);
        const uint8_t *ids = *file + 1, *pages = ids + model.size() * id_bytes;

        CodeList list(std::make_shared<PagePool>(layout));
        list.resize(random.below(300));
        list.borrow(model.size(), pages, ids, id_bytes, file);
        REQUIRE(holds(list, model));
        REQUIRE(bool(model.empty() || list.page(0).signs == pages));
        REQUIRE(file.use_count() == 2);

        change(random, layout, list, model);
        REQUIRE(holds(list, model));
        REQUIRE(file.use_count() == 1);
        REQUIRE(file->all() == bytes);
    }
}
