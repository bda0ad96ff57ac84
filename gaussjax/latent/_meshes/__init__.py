"""Meshes and networks, and their finite-element matrices."""
