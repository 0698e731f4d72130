from tpm.edge.daemon.main import main

main()
