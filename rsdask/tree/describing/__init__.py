"""What each cluster is: its name, and the facts behind the name."""
