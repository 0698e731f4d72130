from tpm.launch import tpmctl

tpmctl()
