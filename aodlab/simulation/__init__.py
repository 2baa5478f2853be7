"""A bench that is simulated from physics.

It sees only the card's 16-bit samples and shares no code with the control model, so it can show that model to be wrong.
"""
