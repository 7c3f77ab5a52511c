// The two functions that Python calls.

#include "conversions.h"
#include "floats.h"
#include "integers.h"
#include "scheduler.h"
#include "transfers.h"
#include "warp_wide.h"

// Null if the instruction is unknown.
extern "C" Meaning find_meaning(const char* name) {
    if (meanings.empty()) {
        define_integers();
        define_floats();
        define_conversions();
        define_transfers();
        define_warp_wide();
    }
    auto found = meanings.find(name);
    return found == meanings.end() ? nullptr : found->second;
}

static void run_and_report(const Launch& launch, Counts& counts, Fault& report) {
    Memory memory(launch, counts);
    Scheduler scheduler(launch, memory);
    try {
        scheduler.run();
    } catch (const Fault& fault) {
        report = fault;
        report.last_address = memory.last_address;
        report.program = scheduler.program;
        report.warp = scheduler.warp_index;
    }
}

// Fills `report` if there is a fault. False if there was no room for the launch.
extern "C" bool run_launch(const Launch* launch, Counts* counts, Fault* report) {
    try {
        run_and_report(*launch, *counts, *report);
        return true;
    } catch (const std::bad_alloc&) {
        return false;
    }
}
