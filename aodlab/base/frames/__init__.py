"""Readers for camera frames, one for each family of file formats.

Each describes what a file holds as a `StoredArray` with the shape (frames, rows, columns), so that its size can be
checked before it is read. `stacks` recognises the format and chooses the reader.
"""
