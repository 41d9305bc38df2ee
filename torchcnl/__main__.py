"""`python -m torchcnl` is the `torchcnl` command."""

from ._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
