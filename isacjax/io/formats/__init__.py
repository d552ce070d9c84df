"""Readers of file formats. They give named arrays, and know nothing of channels."""
