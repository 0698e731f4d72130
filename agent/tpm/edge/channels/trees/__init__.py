"""The channels of the schemes that run on VLAN trees."""
