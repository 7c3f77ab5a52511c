"""The `nn.Module` models, their parts and their files."""
