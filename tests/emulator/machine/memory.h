// Global and shared memory: where an address leads, whether it may be used, and how much traffic it causes.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <new>
#include <span>
#include <vector>

#include "races.h"

enum Space { GLOBAL, SHARED };

constexpr int SECTOR_SIZE = 32;
constexpr char JUNK_BYTE = char(0xFF);  // NaN in any float

// Zeroed histories that launches reuse. The system supplies a page only when it is touched, so large tensors are cheap.
class HistoryPool {
public:
    History* take(size_t count) {
        bool is_wasteful = capacity > KEPT && count <= KEPT;
        if (count > capacity || is_wasteful) {
            std::free(histories);
            capacity = std::max(count, KEPT);
            histories = static_cast<History*>(std::calloc(capacity, sizeof(History)));
        }
        if (!histories) {
            capacity = 0;
            throw std::bad_alloc();
        }
        return histories;
    }

private:
    static constexpr size_t KEPT = 1 << 22;
    History* histories = nullptr;
    size_t capacity = 0;
};

// The bytes that one lane reaches, and their histories.
struct Place {
    char* bytes;
    std::span<History> histories;
    int entry_size;
};

// A buffer, or the shared memory, as the kernel addresses it.
struct Region {
    uint64_t first_address;
    char* start;
    uint64_t size;
    int entry_bits;
    History* histories = nullptr;

    size_t num_entries() const { return (size >> entry_bits) + 1; }
};

struct Memory {
    inline static Clock clock;
    inline static HistoryPool pool;

    const Launch& launch;
    Counts& counts;
    std::vector<char> shared;
    std::vector<Region> regions;  // the shared memory, and then each buffer

    uint64_t last_address = 0;  // for the report of a fault

    Memory(const Launch& launch, Counts& counts) : launch(launch), counts(counts), shared(launch.shared_size) {
        regions.push_back({0, shared.data(), shared.size(), std::countr_zero(uint64_t(launch.shared_entry_size))});
        for (const Buffer& buffer : std::span(launch.buffers, launch.num_buffers)) {
            uint64_t first_address = (regions.size() << BUFFER_BITS) + uint64_t(buffer.start) % 16;
            regions.push_back({first_address, buffer.start, buffer.size, std::countr_zero(buffer.entry_size)});
        }
        share_out_histories();
        clock.begin_launch();
    }

    void begin_program() {
        std::fill(shared.begin(), shared.end(), JUNK_BYTE);
        clock.begin_program();
    }

    // `size` is a power of two.
    Place find(Space space, uint64_t address, uint64_t size, const Instruction& instruction) {
        last_address = address;
        uint64_t index = address >> BUFFER_BITS;
        bool has_region = space == SHARED || (index > 0 && index < regions.size());
        if (!has_region) throw Fault{"a stray address", instruction.index};

        const Region& region = regions[index];
        uint64_t offset = address - region.first_address;
        bool is_inside = offset < region.size && offset + size <= region.size;
        if (!is_inside) throw Fault{"a stray address", instruction.index};
        if (address & (size - 1)) throw Fault{"a misaligned address", instruction.index};

        History* first = region.histories + (offset >> region.entry_bits);
        size_t count = std::max<size_t>(size >> region.entry_bits, 1);
        return {region.start + offset, {first, count}, int(std::min<uint64_t>(size, 1 << region.entry_bits))};
    }

    // Adds the distinct bytes and sectors that the active lanes touch.
    void count(Traffic& traffic, const Register& addresses, Lanes active, int size) const {
        if (!launch.counts_traffic) return;
        uint64_t sorted[LANES];
        int length = 0;
        for (Lanes rest = active; rest; rest = without_first(rest)) sorted[length++] = addresses.bits[first_lane(rest)];
        std::sort(sorted, sorted + length);
        for (int i = 0; i < length; i++) {
            if (i == 0 || sorted[i] != sorted[i - 1]) traffic.bytes += size;
            if (i == 0 || sorted[i] / SECTOR_SIZE != sorted[i - 1] / SECTOR_SIZE) traffic.sectors += 1;
        }
    }

private:
    void share_out_histories() {
        size_t total = 0;
        for (const Region& region : regions) total += region.num_entries();
        History* next = pool.take(total);
        for (Region& region : regions) {
            region.histories = next;
            next += region.num_entries();
        }
    }
};
