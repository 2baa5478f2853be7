"""From segments to int16 samples: the checks, the back ends and `render`."""
