"""Talking to Open vSwitch: OVSDB, OpenFlow, and keeping its rules as declared."""
