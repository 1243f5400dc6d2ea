"""Finds the code blocks of the README and the manual. CONTRIBUTING.md gives their conventions."""

import re
from dataclasses import dataclass
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


@dataclass(frozen=True)
class Block:
    page: str
    line: int  # That of the opening fence.
    language: str
    code: str
    setup: str  # Code that runs first, and that the reader does not see.
    not_run: str  # The reason why it cannot run, or nothing.

    def __str__(self):
        return f"{self.page}:{self.line}"


def blocks_of(page, text):
    comment = ""
    for token in MarkdownIt().parse(text):
        if token.type == "fence":
            setup, not_run = _after("setup", comment), _after("not run:", comment)
            yield Block(page, token.map[0] + 1, token.info, token.content, setup, not_run)
        comment = token.content if token.type == "html_block" else ""


def all_blocks():
    texts = {str(page.relative_to(ROOT)): page.read_text("utf-8") for page in PAGES}
    return [block for page, text in texts.items() for block in blocks_of(page, text)]


def _after(word, comment):
    found = re.fullmatch(rf"<!-- {word}\s+(.+?)\s*-->\s*", comment, re.DOTALL)
    return found[1] if found else ""
