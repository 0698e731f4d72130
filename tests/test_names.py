"""One name has one meaning."""

import re
from collections import defaultdict

from tests.support import CHECKOUT


def test_no_two_classes_share_a_name():
    files = defaultdict(list)
    for file in (CHECKOUT / "agent").rglob("*.py"):
        for name in re.findall(r"^class ([A-Z]\w*)", file.read_text(), re.MULTILINE):
            files[name].append(str(file.relative_to(CHECKOUT)))
    assert {name: places for name, places in files.items() if len(places) > 1} == {}
