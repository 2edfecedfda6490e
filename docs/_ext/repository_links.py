"""Makes relative links to the rest of the repository work on the site.

A link to a text file outside `docs/` leads to a page that shows the file. A link to a folder has
nothing to lead to, and becomes plain text.
"""

from pathlib import Path

from docutils import nodes
from sphinx import addnodes

ROOT = Path(__file__).resolve().parents[2]
LEXERS = {".py": "python", ".pyi": "python", ".toml": "toml", ".cff": "yaml", ".md": "markdown"}

# The files that some page links to, relative to `ROOT`. The site is always built afresh.
linked_files = set()


def page_name(path):
    return f"source/{path.as_posix()}"


def redirect_links(app, doctree):
    page = app.env.docname
    link_types = addnodes.download_reference | addnodes.pending_xref
    for link in list(doctree.findall(lambda node: isinstance(node, link_types))):
        if link.get("reftype") != "myst" or link.get("refdomain") == "doc":
            continue
        target = (app.env.doc2path(page).parent / link["reftarget"].partition("#")[0]).resolve()
        if not target.exists() or target.is_relative_to(ROOT / "docs"):
            continue
        if target.is_dir():
            link.replace_self(link.children)
        else:
            path = target.relative_to(ROOT)
            linked_files.add(path)
            uri = app.builder.get_relative_uri(page, page_name(path))
            link.replace_self(nodes.reference("", "", *link.children, internal=True, refuri=uri))


def source_pages(app):
    for path in sorted(linked_files):
        text = (ROOT / path).read_text("utf-8")
        code = app.builder.highlighter.highlight_block(text, LEXERS.get(path.suffix, "text"))
        body = f"<h2>{path.as_posix()}</h2>{code}"
        yield page_name(path), {"title": path.as_posix(), "body": body}, "page.html"


def setup(app):
    # This must come before Sphinx's own collector, which would offer the files as downloads.
    app.connect("doctree-read", redirect_links, priority=100)
    app.connect("html-collect-pages", source_pages)
