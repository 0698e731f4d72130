"""tpm-manager: the jobs that one machine does for the whole fabric."""
