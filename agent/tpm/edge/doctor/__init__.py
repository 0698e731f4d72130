"""What `tpmctl doctor` looks at. Nothing here changes the host."""
