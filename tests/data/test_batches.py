"""Padded batches, and choosing some of the sequences."""

import numpy as np
import pytest
import torch

import hawkestorch as ht

TIMES = [[1, 2, 2, np.nan], [np.nan] * 4, [3, -1, -1, -1]]
NODES = [[1, 0, 2, -1], [-1] * 4, [1, 9, 9, 9]]
LENGTHS = [3, 0, 1]


def parts():
    options = {"labels": ["a", "b"], "unit": "days"}
    return [
        ht.Events([0.5, 2, 3], ["b", "a", "b"], start=1, end=9, marks=[1, 2, 3], unobserved=[(4, 5)], **options),
        ht.Events([], [], end=2, marks=[], **options),
        ht.Events([4], ["a"], end=6, marks=[4], unobserved={"b": [(1, 3)]}, **options),
        ht.Events([1, 1], ["a", "b"], end=1, marks=[5, 6], **options),
    ]


def assert_same_events(found, expected):
    assert found.to_frame().equals(expected.to_frame()) and found.unobserved.equals(expected.unobserved)
    assert (found.labels, found.unit) == (expected.labels, expected.unit)
    np.testing.assert_array_equal(found.windows, expected.windows)
    np.testing.assert_array_equal(found.to_padded().times, expected.to_padded().times)


def test_a_padded_batch_keeps_its_width_and_ignores_its_padding():
    batch = ht.Events.from_padded(torch.tensor(TIMES), torch.tensor(NODES), torch.tensor(LENGTHS))
    assert batch.num_nodes == 3 and batch.windows.tolist() == [[0, 2], [0, 0], [0, 3]]
    assert batch.times.tolist() == [1, 2, 2, 3] and batch.sequences.tolist() == [0, 0, 0, 2]
    times, nodes, lengths = batch.to_padded()
    assert times.tolist() == [[1, 2, 2, 0], [0] * 4, [3, 0, 0, 0]] and times.dtype == torch.float64
    assert nodes.tolist() == [[1, 0, 2, 0], [0] * 4, [1, 0, 0, 0]] and lengths.tolist() == LENGTHS
    assert batch.sequence([2, 1]).to_padded().times.tolist() == [[3], [0]]


def test_seeds_are_history_and_come_first():
    batch = ht.Events.from_padded(TIMES, NODES, LENGTHS, end=[5, 6, 3], seeds=True, marks=np.ones((3, 4)))
    assert batch.times.tolist() == [2, 2] and batch.windows == pytest.approx(np.array([[1, 5], [0, 6], [3, 3]]))
    assert batch.to_padded().times[:, 0].tolist() == [1, 0, 3]
    assert batch.to_padded().marks.sum(1).tolist() == LENGTHS


def test_a_batch_may_have_no_events():
    batch = ht.Events.from_padded(np.zeros((2, 0)), None, [0, 0], end=4, seeds=True, num_nodes=3)
    assert len(batch) == 0 and batch.duration == 8 and batch.to_padded().nodes.shape == (2, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1, 2]}, r"times must have shape \[B, L\]"),
        ({"lengths": [4, 0, 1]}, r"times must be finite; got nan at \[0, 3\]"),
        ({"lengths": [3, 0, 2]}, r"in order within each sequence; got -1.0 at \[2, 1\]"),
        ({"lengths": [3, 0, 5]}, "whole numbers from 0 to 4"),
        ({"lengths": [3, 0]}, r"lengths must have shape \[3\]"),
        ({"nodes": [[0]]}, r"nodes must have shape \[3, 4\]"),
        ({"num_nodes": 2}, "nodes must be from 0 to 1"),
        ({"end": 2.5}, "end must not be before .* last event; got 2.5 in row 2"),
        ({"end": [4, 4]}, r"end must be one number or have shape \[3\]"),
    ],
)
def test_bad_batches(change, message):
    with pytest.raises(ValueError, match=message):
        ht.Events.from_padded(**{"times": TIMES, "nodes": NODES, "lengths": LENGTHS} | change)


@pytest.mark.parametrize("index", [[3, 0, 2], [1, 2], [1], [0, 0, 1, 0], torch.tensor([2, 0]), range(4)])
def test_chosen_sequences_keep_all_that_they_had(index):
    assert_same_events(ht.Events.stack(parts()).sequence(index), ht.Events.stack(parts()[each] for each in index))


@pytest.mark.parametrize(("fraction", "count"), [(0.01, 1), (0.5, 2), (0.8, 3), (0.99, 3)])
def test_a_split_by_sequence(fraction, count):
    first, second = ht.Events.stack(parts()).split(fraction, by="sequence")
    assert_same_events(first, ht.Events.stack(parts()[:count]))
    assert_same_events(second, ht.Events.stack(parts()[count:]))


def test_bad_choices_of_sequences():
    events = ht.Events.stack(parts())
    for index in [], [0.5], [True, False], [[0]], [4], [-1], 4, True:
        with pytest.raises(ValueError, match="index"):
            events.sequence(index)
    with pytest.raises(ValueError, match="only one sequence"):
        events.sequence(0).split(0.5, by="sequence")
    with pytest.raises(ValueError, match='by must be "time" or "sequence"'):
        events.split(0.5, by="user")
