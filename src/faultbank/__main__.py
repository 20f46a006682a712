from faultbank.cli.main import main

main()
