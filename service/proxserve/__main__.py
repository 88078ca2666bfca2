from proxserve.cli import main

main()
