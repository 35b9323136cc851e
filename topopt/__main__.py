from topopt.cli import main

main()
