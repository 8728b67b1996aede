"""What MkDocs adds to the pages, which stay plain Markdown: the reference, equations and files."""

import logging
import re
import sys
from pathlib import Path
from typing import Any

import latex2mathml.converter
from mkdocs.structure.files import File, Files

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
sys.path[:0] = [str(HERE), str(ROOT)]

import reference  # noqa: E402

OUTSIDE = ("CHANGELOG.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE", "jobs/**/*.*")
"""Files of the repository that the site holds beside the pages."""

log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: Any) -> Files:
    for pattern in OUTSIDE:
        for path in sorted(ROOT.glob(pattern)):
            name = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def _equation(found: re.Match[str]) -> str:
    """As MathML, which a browser draws with no script and no network."""
    mathml = latex2mathml.converter.convert(found[1], display="block")
    if unknown := re.findall(r"\\[a-zA-Z]+", mathml):
        log.warning(f"an equation has the unknown commands {unknown}")
    return f'<div style="overflow-x: auto; padding: 0.3em 0">{mathml}</div>'


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    markdown = re.sub(r"\]\((\.\./|docs/)", "](", markdown)  # the site is one folder
    markdown = re.sub(r"^\$\$(.+?)\$\$$", _equation, markdown, flags=re.MULTILINE | re.DOTALL)
    if generate := reference.PAGES.get(page.file.src_uri):
        markdown += "\n".join(generate())
    return markdown
