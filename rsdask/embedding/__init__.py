"""Texts as vectors: the model, the column of texts, and the stage that embeds them."""
