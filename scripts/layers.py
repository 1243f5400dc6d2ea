"""Check that imports point one way: down the layers of src, and in no circle in Python or C++."""

import ast
import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# What each folder of src stands on. It may include those, and whatever they may.
STANDS_ON = {
    "core": [],
    "kernels": ["core"],
    "codec": ["kernels"],
    "transport": ["core"],
    "collective": ["codec", "transport"],
    "reducer": ["collective"],
    "communicator": ["reducer"],
    "torch": ["reducer"],
}
OF_PYTORCH = ("torch/", "ATen/", "c10/", "pybind11/")
# The adapter is compiled where these are not installed, and it includes the headers of core.
OF_DEPENDENCIES = ("hwy/", "Eigen/", "xxhash", "cublas", "cuda", "curand", "cusolver")
# This one header of core is for CUDA code alone, so it counts as one of those.
CUDA_CONTEXT = "core/cuda_context.h"
# A method's folder spans two layers. These files are in core, and the rest are in codec.
METHOD_HEADERS = re.compile(r"methods/(all|\w+/method|\w+/layout)\.h")
NOT_SHIPPED = ("tests", "benchmarks", "examples")

Graph = dict[str, set[str]]


def below(layer: str) -> set[str]:
    return {layer}.union(*map(below, STANDS_ON[layer]))


def layer_of(name: str) -> str:
    if name.startswith("methods/"):
        return "core" if METHOD_HEADERS.fullmatch(name) else "codec"
    return name.split("/")[0]


def cpp_faults(root: Path) -> Iterator[str]:
    graph: Graph = {}
    for folder in ("include", "src"):
        for path in sorted((root / folder).rglob("*")):
            if path.suffix not in (".h", ".cc", ".cu"):
                continue
            name = path.relative_to(root / folder).as_posix()
            layer = layer_of(name)
            if folder == "src" and layer not in STANDS_ON:
                yield f"src/{name} is in no layer; the layers are {', '.join(STANDS_ON)}"
                continue
            is_for_the_adapter = (layer, path.suffix) == ("core", ".h") and name != CUDA_CONTEXT
            allowed = {"atomo"} | (below(layer) if folder == "src" else set())
            for mark, header in re.findall(r'^#include (["<])(.+?)[">]', path.read_text(), re.M):
                is_dependency = header.startswith(OF_DEPENDENCIES) or header == CUDA_CONTEXT
                if is_dependency and is_for_the_adapter:
                    yield f"{folder}/{name} includes {header}, which the adapter may not find"
                elif mark == '"':
                    graph.setdefault(name, set()).add(header)
                    if layer_of(header) not in allowed:
                        yield f"{folder}/{name} includes {header}, which is not below it"
                elif header.startswith(OF_PYTORCH) and layer != "torch":
                    yield f"{folder}/{name} includes {header}, and only src/torch sees PyTorch"
    yield from circles(graph)


def python_faults(root: Path) -> Iterator[str]:
    paths = {
        ".".join(path.relative_to(root / "python").with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in sorted((root / "python").rglob("*.py"))
    }
    unshipped = {path.stem for name in NOT_SHIPPED for path in (root / name).glob("*.py")}
    graph: Graph = {name: set(imports(path, set(paths))) for name, path in paths.items()}
    for name, imported in graph.items():
        for other in sorted(imported & {*unshipped, *NOT_SHIPPED}):
            yield f"{name} imports {other}, which is not in the package"
    yield from circles(graph)


def imports(path: Path, modules: set[str]) -> Iterator[str]:
    """Those inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in modules else node.module


def circles(graph: Graph) -> Iterator[str]:
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"a circle: {' -> '.join(reversed(error.args[1]))}"


def main() -> None:
    root = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1]
    if faults := [*cpp_faults(root), *python_faults(root)]:
        sys.exit("\n".join(faults))
    print("Imports point one way.")


if __name__ == "__main__":
    main()
