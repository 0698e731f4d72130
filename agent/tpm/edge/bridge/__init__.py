"""The bridge datapath: the agent owns an Open vSwitch bridge, and is its tenants' switch."""
