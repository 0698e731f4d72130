import json
import tomllib

from tests.pages import assert_shown, blocks, run_shell
from tests.support import CHECKOUT
from tpm.edge.channels.trees.messages import Messages
from tpm.schemes.base import Settings
from tpm.schemes.broker import BrokerSettings
from tpm.schemes.host.tpm.settings import TpmSettings
from tpm.topology import load_topology

PAGE = "docs/tpm.md"


def test_the_commands_print_what_the_page_shows(tmp_path):
    (script,) = blocks(PAGE, "sh")
    assert_shown(PAGE, run_shell(script, cwd=tmp_path), varying="^$")


def test_the_examples_are_valid(tmp_path):
    (configuration,), (message,) = blocks(PAGE, "toml"), blocks(PAGE, "json")
    table = tomllib.loads(configuration)["schemes"]["tpm"]
    settings = TpmSettings.model_validate(table, context={"directory": tmp_path})
    assert settings.plan == tmp_path / "plan.json"
    report = Messages(load_topology("fattree:4"), "tpm").decode("tpm/v1/usage/h0", message.encode())
    assert report.serial == json.loads(message)["serial"]


def test_every_setting_is_described():
    text = (CHECKOUT / PAGE).read_text()
    own = (
        TpmSettings.model_fields.keys()
        - Settings.model_fields.keys()
        - BrokerSettings.model_fields.keys()
    )
    assert [name for name in own if f"`{name}`" not in text] == []
