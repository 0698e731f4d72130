from tpm.manager.main import main

main()
