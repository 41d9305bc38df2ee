"""The `torchcnl` command."""
