"""What the spaces without dense coordinates share: tiles of squared distances, scanned and reduced."""
