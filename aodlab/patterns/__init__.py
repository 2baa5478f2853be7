"""What the physicist asks for, as plain values."""
