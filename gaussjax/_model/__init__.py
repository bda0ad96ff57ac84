"""What the families of models share: all that inference knows of them, and their predictions."""
