"""The agent's side of `tpm` and `stp`: a path is a VLAN tree, and switches are ordinary ones."""
