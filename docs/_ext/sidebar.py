"""Builds the site's sidebar from ordinary Markdown tables of links.

In the pages below, a table row that starts with a link puts the linked page under this one in the
sidebar. The pages therefore need no `toctree` blocks, which a repository would show as raw code.
"""

import re

# Each page that has children, and the start of its children's paths.
PARENTS = {"index": "", "scenarios": "envs/", "api": "reference/"}


def append_toctrees(app, page, source):
    if page not in PARENTS:
        return
    first_cell = rf"(?m)^\| \[[^]]+\]\(({PARENTS[page]}[\w/-]+)\.(?:md|rst)\)"
    for section in source[0].split("\n## "):
        children = re.findall(first_cell, section)
        if children:
            options = [":hidden:"]
            if page == "index":
                options.append(f":caption: {section.splitlines()[0]}")
            source[0] += "\n".join(["\n```{toctree}", *options, "", *children, "```\n"])


def setup(app):
    app.connect("source-read", append_toctrees)
