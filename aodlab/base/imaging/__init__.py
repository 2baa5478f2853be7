"""Finding and measuring spots in a camera frame. Positions are (column, row), in pixels."""
