"""A model that was never fitted has no labels or unit, so over many batches it keeps to those of the first."""

from ..data import labels as node_labels
from ..data.labels import Label
from ..data.shard import DataRecord
from ..parts.process import FirstBatch, Process
from ..support.arguments import listed, warn_caller


def like_first_batch(process: Process, data: DataRecord) -> DataRecord:
    """With the nodes in the first batch's order, if it had all their labels. `data` may become the first batch."""
    labels = _labels_by_position(process, data)
    first = process.first_batch or FirstBatch(None, None)
    is_whole = data.num_nodes == process.num_nodes
    process.first_batch = FirstBatch(first.labels or (labels if is_whole else None), first.unit or data.unit)
    if labels is None or first.labels is None or labels == first.labels:
        return data
    if not set(map(str, labels)) <= set(map(str, first.labels)):
        return data
    return data.restated(process.num_nodes, first.labels, data.clock, "the first batch had")


def warn_if_unlike_first_batch(process: Process, data: DataRecord) -> None:
    first = process.first_batch
    if first is None:
        return
    labels = _labels_by_position(process, data)
    if labels and first.labels and list(map(str, labels)) != list(map(str, first.labels)):
        warn_caller(
            f"The model was never fitted, so it takes these labels by position: {listed(labels)}. The first data that "
            f"it scored had {listed(first.labels)}, so a node now stands for another label. Give all data the same "
            "labels=, or cut the batches from one Events with events.sequence"
        )
    if process.unit is None and data.unit and first.unit and data.unit != first.unit:
        warn_caller(
            f"The model was never fitted, so it takes times as they are. These are in {data.unit}, but the first data "
            f"that it scored was in {first.unit}. Give all data the same unit"
        )


def _labels_by_position(process: Process, data: DataRecord) -> list[Label] | None:
    """The data's labels, if nothing but their order ties them to the model's nodes."""
    labels = data.given_labels
    if labels is None or process.given_labels is not None:
        return None
    return None if all(node_labels.is_number_below(each, process.num_nodes) for each in labels) else labels
