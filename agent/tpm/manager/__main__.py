from tpm.launch import tpm_manager

tpm_manager()
