"""`aodlab benchmark`: what this computer can sustain. Each part returns rows of plain values for a table."""
