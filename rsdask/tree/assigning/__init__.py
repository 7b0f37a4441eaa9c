"""Labels for new rows, through their nearest stored rows."""
