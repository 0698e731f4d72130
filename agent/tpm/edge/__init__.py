"""tpm-agent: the daemon that runs one host's OVS bridge."""
