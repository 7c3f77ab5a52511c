"""Habits that make code hard to read may not grow. Lower a limit when the count falls."""

import ast
import inspect

import pytest
from helpers import ROOT

from hawkestorch.engines.base import Engine

TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "hawkestorch").rglob("*.py")}
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def nodes_in(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def tuple_assignments(tree, target):
    made = [node for node in nodes_in(tree, ast.Assign) if isinstance(node.value, ast.Tuple)]
    return [node for node in made if isinstance(node.targets[0], target)]


def packed_assignments(tree):
    return tuple_assignments(tree, ast.Tuple)


def tuples_built_to_be_spread(tree):
    """A shape is a tuple in its own right."""
    found = []
    for function in nodes_in(tree, ast.FunctionDef):
        built = {node.targets[0].id for node in tuple_assignments(function, ast.Name)} - {"shape"}
        spread = [each for call in nodes_in(function, ast.Call) for each in call.args if isinstance(each, ast.Starred)]
        found += [each for each in spread if ast.unparse(each.value) in built]
    return found


def private_names_of_other_modules(tree):
    attributes = nodes_in(tree, ast.Attribute)
    allowed = OF_NAMED_TUPLES | {node.name for node in nodes_in(tree, ast.FunctionDef | ast.ClassDef)}
    allowed |= {node.id for node in nodes_in(tree, ast.Name) if isinstance(node.ctx, ast.Store)}
    on_self = [node for node in attributes if ast.unparse(node.value) in ("self", "cls", "super()")]
    allowed |= {node.attr for node in on_self if isinstance(node.ctx, ast.Store)}
    private = [node for node in attributes if node.attr.startswith("_") and not node.attr.startswith("__")]
    return [node for node in private if node.attr not in allowed and node not in on_self]


def uses_of_any(tree):
    return [node for node in nodes_in(tree, ast.Name) if node.id == "Any"]


@pytest.mark.parametrize(
    ("habit", "limit"),
    [
        (packed_assignments, 4),
        (tuples_built_to_be_spread, 0),
        (private_names_of_other_modules, 56),
        (uses_of_any, 186),
    ],
)
def test_a_habit_has_not_grown(habit, limit):
    places = [f"{path.relative_to(ROOT)}:{node.lineno}" for path, tree in TREES.items() for node in habit(tree)]
    assert len(places) <= limit, "\n".join(places)


def test_the_engines_protocol_has_not_grown():
    assert len(nodes_in(ast.parse(inspect.getsource(Engine)), ast.FunctionDef)) <= 20
