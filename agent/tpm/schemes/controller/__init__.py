"""The schemes that run in `tpm-manager`, which routes for OpenFlow switches."""
