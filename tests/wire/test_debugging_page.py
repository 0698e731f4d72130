import sys

from tests.labs import unique_name
from tests.pages import assert_shown, blocks, run_shell
from tests.support import needs_root, tpmctl

PAGE = "docs/debugging.md"


@needs_root
def test_the_commands_and_the_scapy_session_give_what_the_page_shows(tmp_path, monkeypatch):
    monkeypatch.setenv("TPM_LAB", unique_name())
    (tmp_path / "session.txt").write_text("".join(blocks(PAGE, "pycon")))
    doctest = f"{sys.executable} -m doctest -o ELLIPSIS -o NORMALIZE_WHITESPACE session.txt"
    script = "".join(blocks(PAGE, "sh")) + f"tpmctl lab exec h0 -- {doctest}"
    try:
        printed = run_shell(script, cwd=tmp_path)
    finally:
        tpmctl("lab", "down")
    assert_shown(PAGE, printed, varying=r"[\d.]+ ms|\d+%|queue \d+|nonce \w+")
