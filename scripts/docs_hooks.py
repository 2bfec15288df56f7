"""What mkdocs.yml adds to the manual's build: formulas as MathML, the changelog, and docstrings as Markdown."""

import html
import logging
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks")  # in a strict build, its warnings are errors

FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)
FUNCTION_NAME = re.compile(r"<mi>([a-z]{2,})</mi>")  # such as log, which would touch the letters beside it
BAR_OR_SLASH = re.compile(r"<mo(?=[^>]*>&#x000(?:7C|2F);)")  # which would be spaced as a plus is
EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
CODE_OR_STAR = re.compile(r"(`+).*?\1|\*", re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    changelog = Path(config.config_file_path).with_name("CHANGELOG.md")
    files.append(File.generated(config, "changelog.md", abs_src_path=str(changelog)))
    return files


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Browsers set MathML themselves, so a page needs no script and no network."""

    def typeset(match: re.Match[str]) -> str:
        latex = html.unescape(match[2])
        mathml = convert(latex, display="block" if match[1] == "[" else "inline")
        if "\\" in mathml:
            log.warning(f"{page.file.src_uri} has a formula with an unknown command: {latex}")
        mathml = BAR_OR_SLASH.sub(r'<mo lspace="0" rspace="0"', mathml)
        return FUNCTION_NAME.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)

    return FORMULA.sub(typeset, content)


class PlainDocstrings(griffe.Extension):
    """Docstrings are written for `help`. Markdown would take a doctest for a quote, and (*, d) -> (*) for emphasis."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            fenced = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = CODE_OR_STAR.sub(lambda match: match[0] if match[1] else r"\*", fenced)
