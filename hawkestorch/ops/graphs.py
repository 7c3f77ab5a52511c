"""Finding gradients that a pass would drop, since it keeps only those of the parameters that it is told of."""

from collections.abc import Sequence

from torch import Tensor

from ..support.arguments import warn_caller


def warn_of_other_sources(output: Tensor, parameters: Sequence[Tensor]) -> None:
    """If `output` depends on a tensor that requires a gradient, other than through `parameters`."""
    if output.grad_fn is None:
        return
    seen = {each.grad_fn for each in parameters}
    waiting = [] if output.grad_fn in seen else [output.grad_fn]
    while waiting:
        node = waiting.pop()
        leaf = getattr(node, "variable", None)
        if leaf is not None and not any(leaf is each for each in parameters):
            warn_caller(
                "A part of the model uses a tensor that requires a gradient but is not among the part's parameters, "
                "so its gradient is missing or incomplete. Make the network a submodule of the part and call it there, "
                "or pass its output to ht.ops.log_likelihood"
            )
            return
        earlier = {each for each, _ in node.next_functions if each is not None} - seen
        seen |= earlier
        waiting += earlier
