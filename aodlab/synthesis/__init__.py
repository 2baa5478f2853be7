"""Turns segments into int16 samples: the checks, the back ends, previews and `render`."""
