"""A Sphinx extension that warns of each public name that the generated reference lacks."""

import importlib
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.ext.autodoc.mock import mock
from sphinx.util import logging


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("env-check-consistency", _check)
    return {"parallel_read_safe": True}


def _check(app: Sphinx, environment: BuildEnvironment) -> None:
    with mock(app.config.autodoc_mock_imports):
        python = set(_python_names())
    cpp = set(_cpp_names(Path(app.config.breathe_projects["atomo"])))
    for domain, public in (("py", python), ("cpp", cpp)):
        described = {name for name, *_ in environment.get_domain(domain).get_objects()}
        for name in sorted(public - described):
            logging.getLogger(__name__).warning("%s is public, but is not in the reference", name)


def _python_names() -> Iterator[str]:
    atomo = importlib.import_module("atomo")
    yield from (f"atomo.{name}" for name in atomo.__all__)
    for found in pkgutil.iter_modules(atomo.__path__):
        if not found.name.startswith("_"):
            module = importlib.import_module(f"atomo.{found.name}")
            for name in module.__all__:
                # What `atomo` exports too is described only there.
                if getattr(module, name) is not getattr(atomo, name, None):
                    yield f"{module.__name__}.{name}"


def _cpp_names(doxygen_xml: Path) -> Iterator[str]:
    for kind in ("namespace", "class", "struct"):
        for path in doxygen_xml.glob(f"{kind}atomo*.xml"):
            scope = ElementTree.parse(path)
            for member in scope.iterfind(".//memberdef[@prot='public']"):
                if member.get("kind") != "friend":
                    yield f"{scope.findtext('.//compoundname')}::{member.findtext('name')}"
