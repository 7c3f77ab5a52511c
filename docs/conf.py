"""Sphinx settings. The site loads nothing from the network: formulas become MathML, which browsers typeset."""

import inspect
import re
from operator import attrgetter
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import hawkestorch as ht

project = html_title = "hawkestorch"
release = ht.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_update_mathjax = False
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
toc_object_entries = False
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def _directive(found: re.Match[str]) -> str:
    """A line such as `::: ht.Events` stands for that name's signature and docstring. Members may follow the name."""
    name, *members = found[1].split()
    value = attrgetter(name.removeprefix("ht."))(ht) if name.startswith("ht.") else None
    module, _, own = re.sub(r"^ht\.", "hawkestorch.", name).rpartition(".")
    kind = "autofunction" if inspect.isfunction(value) else "autoclass"
    options = f"\n   :members: {', '.join(members)}\n   :undoc-members:" * bool(members)
    return f"```{{eval-rst}}\n.. currentmodule:: {module}\n.. {kind}:: {own}{options}\n```"


def _navigation(text: str, caption: str) -> str:
    """A group of the sidebar, with the pages that a section of the index links to."""
    pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", text))
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def _expand(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = re.sub(r"^::: (.*)$", _directive, source[0], flags=re.MULTILINE)
    if page == "index":
        introduction, *sections = source[0].split("\n## ")
        source[0] = introduction + _navigation(introduction, "Start here")
        for section in sections:
            source[0] += f"\n## {section}" + _navigation(section, section.splitlines()[0])
    elif page == "api":
        pages = sorted(f"reference/{path.stem}" for path in Path(app.srcdir).glob("reference/*.md"))
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def _formulas_as_text(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """A docstring's paragraph that is a formula keeps its layout."""
    paragraphs = "\n".join(lines).split("\n\n")
    for index, text in enumerate(paragraphs):
        if re.match(r"\s*(rate\S*( x\))? =|before\[|density ∝|Σ_c|Y\[j)", text) and not text.rstrip().endswith("."):
            paragraphs[index] = ".. code-block:: text\n\n" + "\n".join(f"   {line}" for line in text.splitlines())
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _fields_only(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> tuple[str, str] | None:
    """Nobody constructs a result, so its heading lists what it holds."""
    if what != "class" or not name.startswith("hawkestorch.analysis.") or issubclass(value, dict):
        return None  # a dict has no signature to replace
    fields = [field for field in getattr(value, "__dataclass_fields__", ()) if not field.startswith("_")]
    return f"({', '.join(fields)})" if fields else "", ""


def _mathml(translator: Any, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("autodoc-process-signature", _fields_only)
    app.connect("source-read", _expand)
    app.connect("autodoc-process-docstring", _formulas_as_text, priority=400)
