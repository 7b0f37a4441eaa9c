"""Readers of networks. `opening.open_network` takes any of them."""
