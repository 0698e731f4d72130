import sys

import pytest

from tests.labs import unique_name
from tests.pages import assert_shown, blocks, run_shell
from tests.support import CHECKOUT, needs_root, tpmctl

OWN_SWITCHES, ROUTED = (CHECKOUT / "docs/debugging.md").read_text().split("## On a routed fabric")
DOCTEST = f"{sys.executable} -m doctest -o ELLIPSIS -o NORMALIZE_WHITESPACE session.txt"
VARYING = r"[\d.]+ ms|\d+%|queue \d+|nonce \w+|interface \d+|\d+\.\d{6}"


@needs_root
@pytest.mark.parametrize("text", [OWN_SWITCHES, ROUTED], ids=["own switches", "routed"])
def test_the_commands_and_the_scapy_session_give_what_the_page_shows(text, tmp_path, monkeypatch):
    monkeypatch.setenv("TPM_LAB", unique_name())
    page, before = tmp_path / "page.md", tmp_path / "before.md"
    page.write_text(text)
    before.write_text(text.partition("```pycon")[0])
    (tmp_path / "session.txt").write_text("".join(blocks(page, "pycon")))
    commands = blocks(page, "sh")
    commands.insert(len(blocks(before, "sh")), f"tpmctl lab exec h0 -- {DOCTEST}\n")
    try:
        printed = run_shell("".join(commands), cwd=tmp_path)
    finally:
        tpmctl("lab", "down")
    assert_shown(page, printed, VARYING)
