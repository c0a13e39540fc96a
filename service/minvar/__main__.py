"""`python -m minvar`."""

from minvar.cli.app import main

if __name__ == "__main__":
    main()
