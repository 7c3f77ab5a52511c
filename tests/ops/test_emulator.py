"""The emulator finds planted faults, and counts rightly."""

import emulator
import pytest
import torch
from emulator import hook, launching

triton = pytest.importorskip("triton", minversion="3.5")

import triton.language as tl  # noqa: E402

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="the kernels run on the GPU here")


def numbers(*shape, dtype=torch.float64, seed=0):
    """Between 0.5 and 1.5."""
    return 0.5 + torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def assert_close(found, expected):
    tolerance = 30 * torch.finfo(found.dtype).eps
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


@pytest.fixture
def deterministic(monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)


@pytest.fixture
def edit_ptx(monkeypatch):
    """Replaces some text in the PTX of the kernels that are launched after it."""
    assemble = hook.assemble

    def edit(old, new):
        def assemble_edited(ptx):
            assert old in ptx
            return assemble(ptx.replace(old, new))

        monkeypatch.setattr(hook, "_kernels", {})
        monkeypatch.setattr(hook, "assemble", assemble_edited)

    return edit


# Races


@triton.jit
def reverse(values, scratch, out, SIZE: tl.constexpr, HAS_BARRIER: tl.constexpr):
    index = tl.arange(0, SIZE)
    tl.store(scratch + index, tl.load(values + index))
    if HAS_BARRIER:
        tl.debug_barrier()
    tl.store(out + index, tl.load(scratch + SIZE - 1 - index))


@pytest.mark.parametrize(("warps", "rival"), [(1, "another lane"), (2, "another warp")])
def test_a_removed_barrier_is_a_race(warps, rival):
    size = 32 * warps
    values = numbers(size)
    scratch = torch.empty_like(values)
    out = torch.empty_like(values)
    reverse[(1,)](values, scratch, out, size, True, num_warps=warps)
    assert torch.equal(out, values.flip(0))
    # The scratch now holds the right values already, so no comparison of results would show the race.
    with pytest.raises(emulator.Fault, match=f"reverse: a race: .* by {rival}, in global memory .* scratch") as caught:
        reverse[(1,)](values, scratch, out, size, False, num_warps=warps)
    assert caught.match(r"PTX line \d+: ld\.global.*test_emulator\.py:\d+")
    assert caught.match(r"PTX line \d+: st\.global")


@triton.jit
def total(values, out, SIZE: tl.constexpr):
    tl.store(out, tl.sum(tl.load(values + tl.arange(0, SIZE))))


def test_a_barrier_removed_from_tritons_own_code_is_a_race_in_shared_memory(edit_ptx):
    edit_ptx("bar.sync", "// bar.sync")
    with pytest.raises(emulator.Fault, match="total: a race: .*, in shared memory"):
        total[(1,)](numbers(128), numbers(1), 128)


def test_a_warps_barrier_orders_its_lanes_and_no_others(edit_ptx):
    edit_ptx("bar.sync \t0", "bar.warp.sync -1")
    reverse[(1,)](numbers(32), numbers(32), numbers(32), 32, True, num_warps=1)
    with pytest.raises(emulator.Fault, match="another warp"):
        reverse[(1,)](numbers(64), numbers(64), numbers(64), 64, True, num_warps=2)


@triton.jit
def count_up(counter, steps, HAS_BARRIER: tl.constexpr):
    for _ in range(steps):
        tl.store(counter, tl.load(counter, volatile=True) + 1)  # every thread loads, and the first stores
        if HAS_BARRIER:
            tl.debug_barrier()


def test_one_lane_may_overwrite_what_its_warp_has_read():
    counter = torch.zeros(1)
    count_up[(1,)](counter, 5, True, num_warps=1)
    assert counter.item() == 5
    with pytest.raises(emulator.Fault, match="a read of what was written by another lane"):
        count_up[(1,)](counter, 5, False, num_warps=1)
    with pytest.raises(emulator.Fault, match="a race: .* by another warp"):
        count_up[(1,)](counter, 5, True, num_warps=2)


@triton.jit
def scatter(places, values, out, SIZE: tl.constexpr):
    index = tl.program_id(0) * SIZE + tl.arange(0, SIZE)
    tl.store(out + tl.load(places + index), tl.load(values + index))


@pytest.mark.parametrize(("other", "rival"), [(1, "another lane"), (63, "another warp"), (64, "another program")])
def test_two_writes_to_one_address_race_unless_they_agree(other, rival):
    places = torch.arange(128)
    places[other] = 0
    scatter[(2,)](places, torch.ones(128), torch.empty(128), 64, num_warps=2)
    with pytest.raises(emulator.Fault, match=f"a write over what was written by {rival}, .* byte 0 of the 512"):
        scatter[(2,)](places, torch.arange(128.0), torch.empty(128), 64, num_warps=2)


@triton.jit
def shift(values):
    tl.store(values + tl.program_id(0), tl.load(values + tl.program_id(0) + 1))


def test_a_race_between_programs_is_found_in_either_order():
    messages = set()
    for _ in range(12):
        with pytest.raises(emulator.Fault, match="another program") as caught:
            shift[(2,)](numbers(3), num_warps=1)
        messages.add(str(caught.value).split(" by ")[0])
    assert messages == {"shift: a race: a read of what was written", "shift: a race: a write over what was read"}


@triton.jit
def scatter_add(places, values, out, SIZE: tl.constexpr):
    index = tl.program_id(0) * SIZE + tl.arange(0, SIZE)
    tl.atomic_add(out + tl.load(places + index), tl.load(values + index), sem="relaxed")


@pytest.mark.parametrize(("other", "rival"), [(1, "another lane"), (63, "another warp"), (64, "another program")])
def test_deterministic_mode_refuses_atomic_adds_of_floats_in_no_fixed_order(other, rival, deterministic):
    places = torch.arange(128)
    scatter_add[(2,)](places, numbers(128), numbers(128), 64, num_warps=2)
    places[other] = 0
    scatter_add[(2,)](places, places, torch.zeros_like(places), 64, num_warps=2)
    with pytest.raises(emulator.Fault, match=f"atomic adds in no fixed order: .* by {rival}"):
        scatter_add[(2,)](places, numbers(128), numbers(128), 64, num_warps=2)


@triton.jit
def add_and_read(counter, out):
    tl.atomic_add(counter, 1.0, sem="relaxed")
    tl.debug_barrier()
    tl.store(out + tl.program_id(0), tl.load(counter))


def test_a_read_races_with_another_programs_atomic_add():
    add_and_read[(1,)](torch.zeros(1), torch.zeros(2))
    with pytest.raises(emulator.Fault, match="a race: .* by another program"):
        add_and_read[(2,)](torch.zeros(1), torch.zeros(2))


@triton.jit
def take_tickets(counter, tickets):
    tl.store(tickets + tl.program_id(0), tl.atomic_add(counter, 1))


def test_programs_run_in_a_seeded_random_order():
    def order(seed):
        emulator.seed(seed)
        tickets = torch.empty(20, dtype=torch.int32)
        take_tickets[(20,)](torch.zeros(1, dtype=torch.int32), tickets)
        return tickets.tolist()

    assert order(1) == order(1) != order(2)
    assert sorted(order(1)) == list(range(20)) != order(1)


# Other faults


@triton.jit
def copy(values, out, size, start=0, MASKS_LOAD: tl.constexpr = True, MASKS_STORE: tl.constexpr = True):
    index = start + tl.program_id(0) * 32 + tl.arange(0, 32)
    loaded = tl.load(values + index, mask=index < size) if MASKS_LOAD else tl.load(values + index)
    tl.store(out + index, loaded, mask=index < size if MASKS_STORE else None)


@pytest.mark.parametrize(
    ("mistake", "place"),
    [
        ({"MASKS_LOAD": False}, "byte 320 of the 320 that hold values"),
        ({"MASKS_STORE": False}, "byte 320 of the 320 that hold out"),
        ({"start": -1}, "byte -8 of the 320 that hold values"),
    ],
)
def test_a_removed_mask_is_a_stray_address(mistake, place):
    copy[(2,)](numbers(40), numbers(40), 40, num_warps=1)
    with pytest.raises(emulator.Fault, match=f"copy: a stray address, in global memory at {place}"):
        copy[(2,)](numbers(40), numbers(40), 40, **mistake, num_warps=1)


def test_a_stray_address_in_shared_memory(edit_ptx):
    edit_ptx(", global_smem;", ", 4096;")
    with pytest.raises(emulator.Fault, match="a stray address, in shared memory"):
        total[(1,)](numbers(128), numbers(1), 128)


@triton.jit
def copy_as_vectors(values, starts, out):
    index = tl.arange(0, 128)
    start = tl.multiple_of(tl.load(starts), 4)
    tl.store(out + index, tl.load(values + start + index))


def test_a_false_promise_of_alignment():
    values = torch.arange(200.0)
    out = torch.empty(128)
    copy_as_vectors[(1,)](values, torch.tensor([4]), out, num_warps=1)
    assert torch.equal(out, values[4:132])
    with pytest.raises(emulator.Fault, match=r"(?s)a misaligned address.* byte 12 .*ld\.global\.v4"):
        copy_as_vectors[(1,)](values, torch.tensor([3]), out, num_warps=1)


@triton.jit
def thread_index():
    """A scalar that differs between threads, which Triton's own language cannot express."""
    return tl.inline_asm_elementwise("mov.u32 $0, %tid.x;", "=r", [], tl.int32, is_pure=True, pack=1)


@triton.jit
def barrier_in_branch(threads):
    if thread_index() < threads:
        tl.debug_barrier()


@pytest.mark.parametrize(("threads", "who"), [(32, "warps"), (40, "lanes")])
def test_a_barrier_under_a_divergent_branch(threads, who):
    barrier_in_branch[(1,)](64, num_warps=2)
    with pytest.raises(emulator.Fault, match=rf"(?s)a barrier that some {who} skip.*bar\.sync"):
        barrier_in_branch[(1,)](threads, num_warps=2)


@triton.jit
def total_in_branch(values, out, threads):
    if thread_index() < threads:
        total(values, out, 32)


def test_a_shuffle_under_a_divergent_branch():
    total_in_branch[(1,)](numbers(32), numbers(1), 32, num_warps=1)
    with pytest.raises(emulator.Fault, match=r"(?s)a warp-wide instruction that some lanes skip.*shfl"):
        total_in_branch[(1,)](numbers(32), numbers(1), 16, num_warps=1)


@triton.jit
def total_after_uneven_loops(values, out):
    value = tl.load(values + tl.arange(0, 32))
    for _ in range(thread_index()):
        value *= 1.25
    tl.store(out, tl.sum(value))


def test_lanes_that_part_meet_again():
    values = numbers(32)
    out = numbers(1)
    total_after_uneven_loops[(1,)](values, out, num_warps=1)
    assert_close(out[0], (values * 1.25 ** torch.arange(32, dtype=torch.float64)).sum())


@triton.jit
def wait_for(flag):
    while tl.load(flag, volatile=True) == 0:
        pass


def test_an_endless_loop(monkeypatch):
    monkeypatch.setattr(launching, "MOST_INSTRUCTIONS", 10_000)
    wait_for[(1,)](torch.ones(1))
    with pytest.raises(emulator.Fault, match="wait_for: an endless loop"):
        wait_for[(1,)](torch.zeros(1))


@triton.jit
def run_ptx(out, TEXT: tl.constexpr):
    tl.store(out, tl.inline_asm_elementwise(TEXT, "=r", [], tl.float32, is_pure=False, pack=1))


@pytest.mark.parametrize("text", ["activemask.b32 $0;", "mov.u32 $0, %clock;", "add.sat.s32 $0, 1, 2;"])
def test_an_unknown_instruction_is_named(text):
    with pytest.raises(emulator.Fault, match=rf"(?s)run_ptx: an unknown instruction.*PTX line \d+: {text.split()[0]}"):
        run_ptx[(1,)](torch.zeros(1), text)


def test_fresh_registers_hold_junk():
    out = torch.zeros(1)
    run_ptx[(1,)](out, "{ .reg .b32 fresh; mov.b32 $0, fresh; }")
    assert out.isnan().all()


def test_fresh_shared_memory_holds_junk(edit_ptx):
    out = numbers(1)
    total[(1,)](numbers(128), out, 128)
    edit_ptx("st.shared", "cp.async.commit_group; // st.shared")
    total[(1,)](numbers(128), out, 128)
    assert out.isnan().all()


def test_a_fault_passes_through_a_fallback():
    assert not issubclass(emulator.Fault, Exception)


# Counts


@triton.jit
def gather(values, out, stride):
    index = tl.arange(0, 32)
    tl.store(out + index, tl.load(values + index * stride))


@pytest.mark.parametrize(("stride", "size", "sectors"), [(0, 8, 1), (1, 256, 8), (2, 256, 16), (5, 256, 32)])
def test_traffic_is_counted_in_distinct_bytes_and_sectors(stride, size, sectors):
    with emulator.counting() as launches:
        gather[(1,)](numbers(160), numbers(32), stride, num_warps=1)
    (launch,) = launches
    assert (launch.kernel, launch.grid, launch.atomic_adds) == ("gather", (1,), 0)
    assert (launch.bytes_read, launch.sectors_read) == (size, sectors)
    assert (launch.bytes_written, launch.sectors_written) == (256, 8)


def test_masked_lanes_cost_no_traffic_and_each_active_one_an_atomic_add():
    with emulator.counting() as launches:
        copy[(2,)](numbers(41), numbers(41), 41, num_warps=1)
        scatter_add[(3,)](torch.zeros(48, dtype=torch.int64), numbers(48), numbers(1), 16, num_warps=1)
    assert (launches[0].bytes_read, launches[0].sectors_written) == (41 * 8, 11)
    assert (launches[1].atomic_adds, launches[1].bytes_written) == (48, 0)


@triton.jit
def do_nothing():
    pass


def test_instructions_are_counted_once_for_each_warp_that_issues_them(edit_ptx):
    loop = """
        .reg .b32 turns; .reg .pred goes_on;
        mov.u32 turns, %laneid;
        again:
        sub.s32 turns, turns, 8;
        setp.ge.s32 goes_on, turns, 0;
        @goes_on bra again;
        ret;
    """
    edit_ptx("ret;", loop)
    with emulator.counting() as launches:
        do_nothing[(5,)](num_warps=2)
    assert launches[0].instructions == 5 * 2 * (1 + 4 * 3 + 1)  # the last eight lanes take four turns


def test_launches_can_be_listed_without_running():
    out = torch.zeros(32)
    with emulator.counting(run=False) as launches:
        gather[(1,)](torch.ones(32), out, 1)
    assert [launch.kernel for launch in launches] == ["gather"]
    assert not out.any()


def test_a_real_compilation_gets_a_real_cubin():
    with emulator.counting() as launches:
        emulated = gather[(1,)](numbers(32), numbers(32), 1, num_warps=1)
    assert emulated.asm["cubin"] == b""
    assert launches[0].compile().asm["ptx"] == emulated.asm["ptx"]
    assert 0 < launches[0].resources().registers <= 32
    assert launches[0].resources().spilled_bytes == 0
