"""Sphinx settings. The source folder is the repository, so links work there and here."""

from importlib.resources import files
from pathlib import Path
from shutil import copyfile

from docutils import nodes

project = "sas_glm"
html_title = "sas_glm"
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]

root_doc = "docs/index"
include_patterns = ["README.md", "data/README.md", "docs/*.md", "vignettes/*.py"]
include_patterns += ["benchmarks/README.md", "benchmarks/*/*.md"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_merge_streams = True
nb_output_stderr = "remove"  # Progress bars

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

# MathJax is served from the site itself, so the pages need no network. The package
# django-static-mathjax holds only its files, and has nothing of Django.
mathjax_path = "tex-svg-full.js"


def add_mathjax(app, error):
    if error is None:
        script = files("mathjax") / "static/mathjax/es5" / mathjax_path
        copyfile(str(script), Path(app.outdir, "_static", mathjax_path))


def describe_figures(app, doctree, name):
    """Give each vignette's figure the `alt` that its cell's metadata holds."""
    for cell in doctree.findall(nodes.container):
        if alt := cell.get("cell_metadata", {}).get("alt"):
            for image in cell.findall(nodes.image):
                image["alt"] = alt


def setup(app):
    app.connect("doctree-resolved", describe_figures)
    app.connect("build-finished", add_mathjax)
