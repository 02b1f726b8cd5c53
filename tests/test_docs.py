import re

import pytest
import yaml

from tests.support import ROOT
from tpsbridge import Protocol

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_whole_protocols_are_valid(page):
    text = page.read_text("utf-8")
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        assert (target := page.parent / (path or page.name)).exists()
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    for block in re.findall(r"```yaml\n(particle:.*?)```", text, re.DOTALL):
        Protocol(**yaml.safe_load(block))


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
