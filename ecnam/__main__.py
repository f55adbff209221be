from ecnam.cli import main

main()
