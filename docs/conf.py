"""The manual as a site: `python -m sphinx -c docs . build/site`, from the top of a checkout."""

import re
import runpy
from pathlib import Path

project = "feshbach-ocp"
release = runpy.run_path(str(Path(__file__).parents[1] / "ocp" / "version.py"))["VERSION"]
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False
smartquotes = False  # they would turn the dashes of an option into one


def _contents(app, page, source):
    """The README's table of pages is the site's table of contents."""
    if page == root_doc:
        pages = re.findall(r"(?m)^\| \[[^]]*\]\((\S+)\.md\)", source[0])
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```", ""])


def _front_page(app, error):
    if error is None and app.builder.format == "html":
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app):
    app.connect("source-read", _contents)
    app.connect("build-finished", _front_page)
