"""Fast transforms, and circulant embeddings."""
