"""Dense vectors under Euclidean or cosine distance, out of core."""
