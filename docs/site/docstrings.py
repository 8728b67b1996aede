"""A Griffe extension that prepares the package's docstrings, which are plain text, for Markdown."""

import re
import textwrap
from typing import Any

import griffe


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring:
            return
        text, _title, example = obj.docstring.value.partition("Example:\n")
        # A bra such as <i| would be taken for HTML. Equations on lines of their own are code.
        prose, title, arguments = text.partition("Args:\n")
        prose = re.sub(r"^\S.*", lambda line: _escaped(line[0]), prose, flags=re.MULTILINE)
        text = prose + title + _escaped(arguments)
        if example:
            text += f"```python\n{textwrap.dedent(example)}\n```"
        obj.docstring.value = text


def _escaped(text: str) -> str:
    return text.replace("<", "&lt;")
