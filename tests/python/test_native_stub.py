"""The stub that mypy reads has the compiled module's names, and its functions' parameters."""

import ast
import re
from pathlib import Path

import pytest

from atomo._loader import native

STUB = (Path(__file__).parents[2] / "python/atomo/_C.pyi").read_text()


def declared(body, prefix=""):
    """Each name with its parameters, or with None if it is not a function."""
    for node in body:
        if isinstance(node, ast.ClassDef):
            yield node.name, None
            yield from declared(node.body, f"{node.name}.")
        elif isinstance(node, ast.AnnAssign) and not node.target.id.startswith("_"):
            yield prefix + node.target.id, None
        elif isinstance(node, ast.FunctionDef):
            unnamed = ["/" for argument in node.args.posonlyargs if argument.arg != "self"]
            named = [argument.arg for argument in node.args.args if argument.arg != "self"]
            is_property = "property" in map(ast.unparse, node.decorator_list)
            yield prefix + node.name, None if is_property else unnamed + named


def compiled(owner, prefix=""):
    """The same for the module. pybind11 writes a signature in each docstring."""
    for name in vars(owner):
        value = getattr(owner, name)
        if isinstance(value, type):
            yield name, None
            yield from compiled(value, f"{name}.")
        elif callable(value) and (value.__doc__ or "").startswith(f"{name}("):
            names = re.findall(r"(?:\(|, )(\w+): ", value.__doc__.partition("\n")[0])
            if name == "__init__" or not name.startswith("_"):
                yield prefix + name, [re.sub(r"^arg\d+$", "/", n) for n in names if n != "self"]
        elif not name.startswith("_"):
            yield prefix + name, None


def test_the_stub_matches_the_module():
    assert dict(declared(ast.parse(STUB).body)) == dict(compiled(native))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("def plan(", "def plans("), ("def plan(", "def plan(extra: int, "), ("failing:", "failed:")],
)
def test_a_planted_difference_shows(right, wrong):
    assert dict(declared(ast.parse(STUB.replace(right, wrong)).body)) != dict(compiled(native))
