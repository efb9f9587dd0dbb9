from nipahsa.cli import main

main()
