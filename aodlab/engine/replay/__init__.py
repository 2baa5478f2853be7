"""The player that renders each request ahead, and leaves the playing and the holding to the card."""
