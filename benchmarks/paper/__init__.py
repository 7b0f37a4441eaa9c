"""The experiments of Xie et al. (arXiv:1907.04915), repeated with rsdask: python -m benchmarks.paper."""
