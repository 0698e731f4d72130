"""TPM's configuration phase: finding VLAN trees, and the plan that records them."""
