import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import pair_model

import hawkestorch as ht


def test_rows_are_sorted_and_history_is_kept_apart():
    events = ht.Events(torch.tensor([3.0, 0.5, 2.0, 2.0]), [1, 0, 1, 0], start=1, end=4, marks=[30, 5, 20, 21])
    assert len(events) == 3 and events.times.dtype == np.float64
    found = [events.times, events.nodes, events.rows, events.marks]
    np.testing.assert_array_equal(found, [[2, 2, 3], [1, 0, 1], [2, 3, 0], [20, 21, 30]])


def test_events_do_not_change_with_the_array_they_came_from():
    times, nodes = np.array([1.0, 2.0]), np.zeros(2, np.int32)
    events = ht.Events(times, nodes, end=3)
    times[0] = nodes[0] = 9
    assert events.times[0] == 1 and events.nodes[0] == 0 and not events.times.flags.writeable


def test_labels_as_nodes_sort_numbers_by_value():
    events = ht.Events([1, 2, 3, 4], ["10", "b", "9", "10"], end=4)
    assert events.labels == ["9", "10", "b"] and events.nodes.tolist() == [1, 2, 0, 1]


@pytest.mark.parametrize("fraction", [0.25, 0.5, 0.9])
def test_a_split_adds_up_even_with_events_on_the_cut(fraction):
    first = ht.Events([0, 1, 2, 2, 2, 3, 4], [0, 1, 0, 1, 1, 0, 1], end=4)
    for events in first, ht.Events.stack([first, ht.Events([], end=2), ht.Events([9, 11, 12], start=10, end=14)]):
        train, test = events.split(fraction)
        assert len(train) + len(test) == len(events)
        assert (pair_model()(train) + pair_model()(test)).item() == pytest.approx(
            pair_model()(events).item(), abs=1e-12
        )
    assert first.split(0.5)[1].rows.tolist() == [2, 3, 4, 5, 6]


def test_windows_are_half_open_and_drop_unobserved_sequences():
    events = ht.Events.stack([ht.Events([1, 2, 3], end=3), ht.Events([11, 12], start=10, end=12)])
    assert events.window(1, 2).times.tolist() == [1] and events.window(1, 2).num_sequences == 1
    assert events.window(2, 12).times.tolist() == [2, 3, 11, 12]
    assert events.window(2, 11).windows.tolist() == [[2, 3], [10, 11]]
    assert events.sequence(1).times.tolist() == [11, 12] and events.sequences.tolist() == [0, 0, 0, 1, 1]


def test_stack_matches_labels_and_clocks():
    a = ht.Events([1], ["x"], end=2, unit="days", origin="2024-01-01")
    b = ht.Events([12, 36], ["y", "x"], end=48, unit="hours", origin="2024-01-03")
    both = pickle.loads(pickle.dumps(ht.Events.stack([a, b])))
    assert both.labels == ["x", "y"] and both.nodes.tolist() == [0, 1, 0]
    assert both.times == pytest.approx([1, 2.5, 3.5])
    assert both.to_frame()["time"].iloc[1] == pd.Timestamp("2024-01-03 12:00")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1, np.nan]}, "times must be finite; got nan in row 1"),
        ({"times": [np.inf, 1]}, "times must be finite"),
        ({"times": [1, 6]}, r"must not be after end \(5.0\); got 6.0 in row 1"),
        ({"times": [[1, 2]]}, r"shape \[N\]"),
        ({"times": np.array(["2024-01-01"], "datetime64[s]")}, "read_events"),
        ({"times": ["a", "b"]}, "times must be real numbers"),
        ({"nodes": [0, 2], "num_nodes": 2}, "nodes must be from 0 to 1; got 2 in row 1"),
        ({"nodes": [0, -1]}, "nodes must be from 0"),
        ({"nodes": [0, 0.5]}, "whole numbers"),
        ({"nodes": [0]}, r"nodes must have shape \[2\]"),
        ({"nodes": ["a", None]}, "must not be missing"),
        ({"nodes": [0, 2**40]}, "over the limit"),
        ({"nodes": ["a", "c"], "labels": ["a", "b"]}, "unknown node label 'c'"),
        ({"labels": ["a", "a"]}, "labels must differ"),
        ({"labels": ["a"], "num_nodes": 2}, "1 labels for 2 nodes"),
        ({"start": 6}, "must not be before start"),
        ({"end": np.inf}, "end must be finite"),
        ({"marks": [1]}, "marks must have shape"),
        ({"unit": "fortnights"}, "unit must be one of"),
        ({"unit": "s", "origin": "soon"}, "origin must be a date"),
        ({"origin": "2024-01-01"}, "needs a unit"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        ht.Events(**{"times": [1, 2], "end": 5} | change)


def test_a_number_of_nodes_that_is_assigned_holds_everywhere():
    events = ht.Events([1, 2], [0, 1], end=3)
    events.num_nodes = 3
    assert events.split(0.5)[1].num_nodes == events.bin(1).num_nodes == len(events.labels) == 3
