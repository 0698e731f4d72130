import json
import subprocess
import sys

from tpm.errors import InputError
from tpm.notes import note, some_of

COMMAND = """
from tpm.cli.output import print_json, print_notes_as_they_come
from tpm.notes import note

print_notes_as_they_come()
note("the column x is ignored", "a.csv", 1)
note("the column x is ignored", "a.csv", 1)
print_json({"notes": ["the command's own"]})
"""


def test_a_note_is_one_line_of_standard_error_and_one_entry_of_the_json():
    result = subprocess.run([sys.executable, "-c", COMMAND], capture_output=True, text=True)
    text = "a.csv, line 1: the column x is ignored"
    assert result.stderr == f"note: {text}\n"
    assert json.loads(result.stdout) == {"notes": [text, "the command's own"]}


def test_control_characters_never_reach_the_terminal(caplog):
    note("a\x1b[31mb")
    assert caplog.messages == [str(InputError("a\x1b[31mb"))] == [r"a\x1b[31mb"]


def test_a_long_list_of_names_is_cut_short():
    assert some_of("aabcdef") == "a, b, c, d and 2 more"
