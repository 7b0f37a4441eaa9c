"""Dense vectors under Euclidean or cosine distance."""
