from jaxsar.cli.main import main

main()
