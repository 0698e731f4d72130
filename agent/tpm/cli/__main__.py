from tpm.cli.main import main

main()
