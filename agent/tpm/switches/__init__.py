"""Programming a switch: eBPF maps for the kernel switch, P4Runtime for its twin."""
