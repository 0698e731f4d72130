from tpm.launch import tpm_agent

tpm_agent()
