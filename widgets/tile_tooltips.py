"""What each tile means, in plain words."""

# A tile's label begins with one of these keys.
_TOOLTIPS = {
    "Reachable light": "The most total light that this pattern can have, and what limits it",
    "rf power": "The mean rf power, as a fraction of that of one tone at the card's full scale",
    "Crest factor": "The peak of the waveform divided by its rms value. A lower one leaves room for more light.",
    "Peak of full scale": "The largest sample. At 100 % the waveform clips, which distorts the spots.",
    "Peak amplitude": "The largest sample of the sequence. At 100 % the waveform clips, which distorts the spots.",
    "Closest tones": "The smallest distance between two lit tones of one axis, at any time",
    "Fastest chirp": "The top speed of any spot",
    "Defocus": "How far the top speed shifts the focus along the beam, since a chirp acts as a lens",
    "Modulation": "The share of the modulation that is left, since sound takes time to cross the beam in the AOD",
    "Trigger to rf": "The longest time from a trigger until the card goes on with the sequence",
    "Between triggers": "Triggers must be at least this far apart",
    "Synthesis": "The time that computing the samples takes, compared with the time that they play for",
    "Moved to fit a loop": "How far a tone is detuned, so that a whole number of its cycles fits the card's loop",
    "Rendered": "A long sequence is checked only in parts. These figures come from this share of it.",
    "Spread": "How much the spots' light differs from their targets, measured on the camera's image",
    "Load": "The share of the available time that computing the samples takes. Above 100 % the card runs dry.",
    "Underruns": "How often the card has run out of samples, which interrupts the light. It is red after a new one.",
    "Clipped": "How many samples have been cut off at the card's full scale. It is red while that happens.",
    "Capped": "How many blocks were dimmed to keep the rf power within its limit. It is red while that happens.",
    "Latency": "The time from the latest request until its first sample left the card",
    "Survival": "The share of the simulated atoms that are still trapped at the end",
    "Heating": "How much energy the surviving atoms have gained on average, as a temperature",
    "Closed loop": "What the loop that rearranges atoms after each camera frame is doing",
    "Shots": "How many shots were rearranged, out of all that the loop has seen",
    "Filling": "The mean share of the target's sites that held an atom afterwards, over the shots in the plot",
    "Source": "Whether the calibration was measured, simulated or made from given curves",
    "Peak efficiency": "The most light that one spot can have at the best place, as a percentage of the input light",
    "Held-out residuals": "How far the model misses the samples that the fit did not use",
    "Against": "The largest difference in efficiency between the two calibrations",
    "α of": "The largest change of this axis's peak efficiency, and where in the band it is",
    "β of": "The largest change of the rf power at which this axis saturates, and where in the band it is",
}


def tile_tooltip(label: str) -> str:
    return next((text for start, text in _TOOLTIPS.items() if label.startswith(start)), "")
