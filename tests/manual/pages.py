"""The manual's pages, taken apart into sections, code blocks and links."""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```\n", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Block:
    """A code block, with the heading that it stands under and the prose that leads up to it."""

    section: str
    lead: str
    language: str
    text: str


def blocks(page):
    text, section, start = page.read_text(), "", 0
    for fence in _FENCE.finditer(text):
        lead, start = text[start : fence.start()], fence.end()
        section = [section, *re.findall(r"^##? (.*)", lead, re.MULTILINE)][-1]
        yield Block(section, lead, *fence.groups())


def links(page):
    prose = re.sub(r"`[^`\n]*`", "", _FENCE.sub("", page.read_text()))
    targets = re.findall(r"\]\(([^)\s]+)\)", prose)
    return [target for target in targets if not re.match(r"\w+:", target)]


def anchors(page):
    """The names that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", _FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
