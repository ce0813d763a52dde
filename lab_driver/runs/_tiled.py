"""Runs to and from a Tiled server."""
