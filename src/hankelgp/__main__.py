"""`python -m hankelgp`."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
