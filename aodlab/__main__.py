from aodlab.cli import main

main()
