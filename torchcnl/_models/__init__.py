"""The random matrix models, as `nn.Module`s."""
