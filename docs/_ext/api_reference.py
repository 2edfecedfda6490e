"""Links names such as `pg.Arm` to the API reference, and documents what functions return."""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.util.docutils import SphinxDirective

import pormab_gym

PUBLIC_NAME = re.compile(r"(pg|pormab_agents)\.[\w.]+")


class ReturnedBy(SphinxDirective):
    """`.. returned-by:: fit` documents the class that `pg.fit` returns.

    Such a class has public attributes, but its name and its module are not public.
    """

    required_arguments = 1

    def run(self):
        function = getattr(pormab_gym, self.arguments[0])
        returned = function.__annotations__["return"]
        directive = f".. autoclass:: {returned.__module__}.{returned.__name__}()"
        return self.parse_text_to_nodes(directive)


def link_public_names(app, doctree):
    for literal in list(doctree.findall(nodes.literal)):
        name = literal.astext()
        if PUBLIC_NAME.fullmatch(name) and isinstance(literal.parent, nodes.paragraph):
            target = re.sub(r"^pg\.", "pormab_gym.", name)
            link = addnodes.pending_xref(
                "", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=target
            )
            literal.replace_self(link)


def setup(app):
    app.add_directive("returned-by", ReturnedBy)
    app.connect("doctree-read", link_public_names)
