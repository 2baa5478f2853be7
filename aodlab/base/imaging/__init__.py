"""Finding and measuring spots in a frame. Places are (column, row), in pixels."""
