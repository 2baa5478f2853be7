"""A bench simulated from physics. It sees only the card's int16 samples, and shares no code with the control model."""
