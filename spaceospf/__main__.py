from spaceospf.cli import main

main()
