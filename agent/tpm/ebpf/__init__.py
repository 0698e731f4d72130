"""Loading eBPF programs, attaching them to tc, and using their maps: libbpf through ctypes."""
