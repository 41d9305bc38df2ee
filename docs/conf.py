"""The site that `make docs` builds. It needs no network to be built or read."""

from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = html_title = "torchcnl"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
smartquotes = False

html_theme = "furo"
html_static_path, html_css_files = ["style"], ["site.css"]
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # browsers refuse to fetch those from a file
html_math_renderer = "mathml"  # browsers draw it themselves; the default loads a script from afar


def write_mathml(writer: Any, node: nodes.Element) -> None:
    mathml = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    # Browsers put no space after a function such as "log".
    mathml = mathml.replace("<mo>&ApplyFunction;</mo>", '<mspace width="0.17em"></mspace>')
    writer.body.append(mathml)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
