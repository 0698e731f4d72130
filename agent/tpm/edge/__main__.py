from tpm.edge.main import main

main()
